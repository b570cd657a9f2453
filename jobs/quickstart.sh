#!/usr/bin/env bash
# Set up, solve the quickstart study on two ranks, and audit the result.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
out="runs/quickstart-$(date +%Y%m%d-%H%M%S)"
mpiexec -n 2 hpc-cep run configs/quickstart/study.toml --out "$out" --time-limit 600
hpc-cep verify "$out"
