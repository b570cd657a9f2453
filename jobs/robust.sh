#!/usr/bin/env bash
# Set up and run the robust benchmark: robust.sh OUT
set -euo pipefail
caller="$PWD"
source "$(dirname "$0")/setup.sh" dev
main="$PWD/jobs/robust/main.py"
cd "$caller"
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python "$main" "$@"
