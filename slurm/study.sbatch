#!/usr/bin/env bash
# Usage: sbatch slurm/study.sbatch INPUT DIR [options of `hpc-cep run`]
# Submitting it again with the same DIR goes on from the checkpoint.
#SBATCH --job-name=hpc-cep
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
set -euo pipefail

# --- Site settings: load modules and activate the environment here. ---
launcher=(srun --mpi=pmi2) # pmi2 suits the mpich wheel; a site's own MPI may want pmix
# ---

input=$1 out=$2
shift 2
if [ -e "$out/case.h5" ]; then
    "${launcher[@]}" hpc-cep resume "$out"
else
    "${launcher[@]}" hpc-cep run "$input" --out "$out" "$@"
fi
