#!/usr/bin/env bash
# Set up and run a job on planning for a market: emissions.sh frontier|benchmark OUT ...
set -euo pipefail
caller="$PWD"
source "$(dirname "$0")/setup.sh" dev
main="$PWD/jobs/emissions/main.py"
cd "$caller"
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python "$main" "$@"
