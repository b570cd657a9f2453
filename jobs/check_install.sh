#!/usr/bin/env bash
# Install the project into a new environment with plain pip, and run quickstart there under mpiexec.
# Usage: check_install.sh wheel|git    The second takes the last commit.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1
"${PYTHON:-python3}" -m venv env
PATH="$scratch/env/bin:$PATH"
case "${1:-}" in
wheel)
    pip wheel --no-deps --wheel-dir dist "$root"
    pip install --no-compile dist/*.whl
    ;;
git) pip install --no-compile "git+file://$root" ;;
*) echo "usage: $0 wheel|git" >&2 && exit 2 ;;
esac
hpc-cep example quickstart mine
MPIEXEC_TIMEOUT=300 mpiexec -n 2 hpc-cep run mine/study.toml --out run </dev/null >/dev/null
hpc-cep verify run
grep -q "It is proven" run/report.html
python -c "import hpc_cep; assert hpc_cep.Result('run').summary['ranks'] == 2"
hpc-cep slurm mine/study.toml job >/dev/null
grep -q "^#SBATCH --mem-per-cpu=" job/study.sbatch
[ -x job/sweep.sh ] || exit 1
hpc-cep example routing routes
said="$(hpc-cep check routes 2>&1)" && exit 1
grep -F "pip install 'hpc-cep[routing]'" <<<"$said"
