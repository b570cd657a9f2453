#!/usr/bin/env bash
# Usage: sbatch [--nodes=N --ntasks=N --time=T] slurm/study.sbatch INPUT DIR [options of `hpc-cep run`]
# The job requeues itself until the run ends. Submitting it again goes on from the checkpoint.
#SBATCH --job-name=hpc-cep
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@30

# ===== Site settings. Sweeps use them too. Remove one # to switch a line on. =====
##SBATCH --account=my-project
##SBATCH --partition=compute
##SBATCH --mem-per-cpu=2G
#module load python mpich
#source "$HOME/hpc_cep/.venv/bin/activate"
launcher=(srun --mpi=pmi2 --kill-on-bad-exit=1) # for Open MPI: --mpi=pmix
most_requeues=${HPC_CEP_MOST_REQUEUES:-20}
# ===== End of site settings. =====

set -uo pipefail
fail() {
    echo "error: $2" >&2
    exit "$1"
}
[[ ${2:---} != --* ]] || fail 2 "usage: sbatch study.sbatch INPUT DIR [options of hpc-cep run]"
PATH+=":$PWD/.venv/bin"
command -v hpc-cep >/dev/null || fail 2 "hpc-cep is not on PATH; see this script's site settings"
input=$1 out=$2 options=("${@:3}")
job=$SLURM_JOB_ID requeues=${SLURM_RESTART_COUNT:-0} sweep=
((requeues <= most_requeues)) || fail 75 "Slurm requeued this job $requeues times; submit it again"

# In a job array, line N of DIR/sweep.txt has the --set values of the run in DIR/N. Where Slurm
# cannot name DIR/N.out, sweep.sh ends the options with what to add to the task's index to get N.
if [[ ${SLURM_ARRAY_TASK_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID sweep=$out line=$SLURM_ARRAY_TASK_ID
    if [[ ${!#} =~ ^--sweep-offset=([0-9]+)$ ]]; then
        line=$((line + BASH_REMATCH[1])) options=("${@:3:$#-3}")
        exec >>"$sweep/$line.out" 2>&1
    fi
    out=$sweep/$line
    IFS=$'\t' read -ra values < <(sed -n "${line}p" <"$sweep/sweep.txt") ||
        fail 2 "$sweep/sweep.txt has no line $line; submit arrays with sweep.sh"
    for value in "${values[@]}"; do options+=(--set "$value"); done
fi

# Once this job has found DIR to hold the study that it was given, it never reads the input again.
words=(run "$input" --out "$out" --resume "${options[@]}")
if ((requeues > 0)) && grep -sqF "\"slurm_job\": \"$job\"" "$out/run.json"; then
    words=(resume "$out")
    for at in "${!options[@]}"; do
        case ${options[at]} in
        --gap | --time-limit) words+=("${options[@]:at:2}") ;;
        --gap=* | --time-limit=*) words+=("${options[at]}") ;;
        esac
    done
fi

# From Slurm 22.05 on, srun may not inherit --cpus-per-task.
if [[ ${SLURM_CPUS_PER_TASK:-} ]]; then
    export SRUN_CPUS_PER_TASK=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}
fi

signalled=false started=
trap 'signalled=true; kill -USR1 $started 2>/dev/null' USR1 TERM
if [[ ${launcher[0]##*/} == srun ]]; then
    # Slurm may signal all of this script's descendants, or its process group, and srun answers
    # SIGTERM by having the ranks killed before they save. So srun runs outside both, and a pipe
    # brings its process id and exit code. Slurm still tracks the ranks, and srun ends with them.
    launch() {
        "${launcher[@]}" hpc-cep "${words[@]}" >&3 3>&- &
        echo $!
        wait $!
        echo $?
    }
    exec 3>&1 4< <(set -m && { (set +m && launch) & })
    read -r -u 4 started
    (trap '' USR1 TERM && read -r -u 4 status && exit "$status") &
else
    "${launcher[@]}" hpc-cep "${words[@]}" &
    started=$!
fi
if $signalled; then kill -USR1 "$started"; fi

# The shell runs a trap only while it waits for a job in the background, and that ends the wait.
while kill -0 $! 2>/dev/null; do wait $!; done
wait $!
status=$?

# A signal that comes before Python has started kills it, and an MPI abort can lose the exit code.
if ((status == 128 + $(kill -l USR1))) || { $signalled && ((status > 128)); }; then status=75; fi
if rm -- "$out/run.stopped" 2>/dev/null && ((status > 128)); then status=75; fi

if ((status == 75)); then
    # A job that Slurm is ending was cancelled, or is pre-empted and gets requeued by Slurm itself.
    for _ in 1 2 3; do state=$(squeue --noheader --format=%T --jobs="$job") && break || sleep 5; done
    [[ $state == RUNNING ]] || exit 75
    if ((requeues < most_requeues)); then
        echo "Requeueing job $job: $((requeues + 1)) of at most $most_requeues."
        scontrol requeue "$job" && exit 75
    fi
fi
if [[ $sweep ]]; then hpc-cep gather "$sweep"; fi
((status != 75)) || fail 75 "not done after $requeues requeues; submit the job again to go on"
((status <= 128)) || fail "$status" "a rank was killed; submit the job again to go on"
exit "$status"
