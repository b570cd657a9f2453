#!/usr/bin/env bash
# Set up and run a job on plans over years: multiyear.sh benchmark|experiments|west OUT ...
set -euo pipefail
caller="$PWD"
source "$(dirname "$0")/setup.sh" dev
main="$PWD/jobs/multiyear/main.py"
cd "$caller"
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python "$main" "$@"
