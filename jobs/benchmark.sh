#!/usr/bin/env bash
# Set up and run the speed benchmark, which takes about an hour: benchmark.sh RTS_GMLC OUT
set -euo pipefail
caller="$PWD"
source "$(dirname "$0")/setup.sh" dev
main="$PWD/jobs/benchmark/main.py"
cd "$caller"
python "$main" "$@"
