#!/usr/bin/env bash
# Set up and run the siting benchmark: siting.sh pglib_opf_case1888_rte.m OUT
set -euo pipefail
caller="$PWD"
source "$(dirname "$0")/setup.sh" dev
main="$PWD/jobs/siting/main.py"
cd "$caller"
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python "$main" "$@"
