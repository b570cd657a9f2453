#!/usr/bin/env bash
# Set up and run a job on the real network: network.sh cones|routing|reduction|areas OUT ...
set -euo pipefail
caller="$PWD"
source "$(dirname "$0")/setup.sh" dev
main="$PWD/jobs/network/main.py"
cd "$caller"
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python "$main" "$@"
