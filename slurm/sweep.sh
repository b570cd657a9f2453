#!/usr/bin/env bash
# Usage: slurm/sweep.sh [sbatch options] INPUT DIR KEY=VALUE... [options of `hpc-cep run`]
# Submits study.sbatch as job arrays, with one run for each combination of the keys' values:
#     slurm/sweep.sh --ntasks=8 study.toml sweep model.lost_load_cost={1000,5000} --gap 0.01
# The results gather in DIR/sweep.csv and sweep.html. The same command resumes, and may add values.
# With --from RUN among the options, every run starts from that one.
# Write sbatch options as --name=value. AT_ONCE=N lets only N runs go at a time.
set -euo pipefail
fail() {
    echo "error: $1" >&2
    exit 2
}

submit=() after=
while [[ ${1:-} == -* ]]; do
    if [[ $1 == --dependency=* ]]; then after=${1#*=}; fi
    submit+=("$1") && shift
done
[[ ${AT_ONCE:-1} =~ ^[1-9][0-9]*$ ]] || fail "AT_ONCE=$AT_ONCE: give a whole number above 0"
[[ ${3:-} == [^-]*=* ]] || fail "usage: sweep.sh [sbatch options] INPUT DIR KEY=VALUE... [options]"
input=$1 out=$2
shift 2

keys=() settings=()
while [[ ${1:-} == [^-]*=* ]]; do
    [[ $1 != *[$'\t\n\r']* ]] || fail "a swept value cannot hold a tab or a line break"
    keys+=("${1%%=*}") settings+=("$1")
    shift
done

# Keys are sorted, so that a combination has the same line however it was typed.
points=("")
while IFS= read -r key; do
    earlier=("${points[@]}") points=()
    for point in "${earlier[@]}"; do
        for setting in "${settings[@]}"; do
            if [[ ${setting%%=*} == "$key" ]]; then points+=("${point:+$point$'\t'}$setting"); fi
        done
    done
done < <(printf '%s\n' "${keys[@]}" | LC_ALL=C sort -u)

# An array's indices are below MaxArraySize, and a site may also limit how many it has.
config=$(scontrol show config) || fail "scontrol cannot tell how large a job array may be"
span=1000
if [[ $config =~ MaxArraySize\ *=\ *([0-9]+) ]]; then span=$((BASH_REMATCH[1] - 1)); fi
if [[ $config =~ max_array_tasks=([0-9]+) ]] && ((BASH_REMATCH[1] < span)); then
    span=${BASH_REMATCH[1]}
fi
((span > 0)) || fail "this Slurm allows no job arrays; submit study.sbatch for each run"

# Lines are only ever added, so a run keeps its number.
mkdir -p -- "$out"
list=$out/sweep.txt lines=0 wanted=()
touch -- "$list"
if [[ $(tail -c 1 -- "$list") ]]; then echo >>"$list"; fi
declare -A line_of
while IFS= read -r point; do
    lines=$((lines + 1))
    if [[ $point && ! ${line_of[$point]:-} ]]; then line_of[$point]=$lines; fi
done <"$list"
for point in "${points[@]}"; do
    if [[ ! ${line_of[$point]:-} ]]; then
        printf '%s\n' "$point"
        lines=$((lines + 1))
        line_of[$point]=$lines
    fi
    line=${line_of[$point]}
    wanted[line]=true
done >>"$list"

# Run N is task N - OFFSET of the array with that offset. Neighbours are written as FIRST-LAST.
arrays=()
for line in "${!wanted[@]}"; do
    offset=$(((line - 1) / span * span)) index=$(((line - 1) % span + 1))
    if ((index == 1)) || [[ ! ${wanted[line - 1]:-} ]]; then
        arrays[offset]+=,$index
    elif ((index == span)) || [[ ! ${wanted[line + 1]:-} ]]; then
        arrays[offset]+=-$index
    fi
done

previous= worst=0
for offset in "${!arrays[@]}"; do
    words=(--array="${arrays[offset]#,}${AT_ONCE:+%$AT_ONCE}")
    script=("$(dirname "$0")/study.sbatch" "$input" "$out" "$@")
    # Slurm drops backslashes from the name of an output file, and knows no offset.
    if [[ $out == *\\* ]]; then
        words+=(--output=slurm-%A.out) script+=(--sweep-offset="$offset")
    elif ((offset > 0)); then
        words+=(--output="${out//%/%%}/slurm.out") script+=(--sweep-offset="$offset")
    else
        words+=(--output="${out//%/%%}/%a.out")
    fi
    words+=("${submit[@]}")
    # Slurm counts running tasks within one array, so with AT_ONCE each waits for the one before.
    if [[ ${AT_ONCE:-} && $previous ]]; then
        [[ $after != *\?* ]] || after= # Slurm cannot mix "any of" with "all of"
        words+=(--dependency="${after:+$after,}afterany:$previous")
    fi
    status=0
    said=$(sbatch "${words[@]}" "${script[@]}") || status=$? # with --wait, also if a run fails
    worst=$((status > worst ? status : worst))
    if [[ $said =~ [0-9]+ ]]; then
        previous=${BASH_REMATCH[0]}
        echo "$said"
    elif ((status)); then
        echo "error: Slurm refused the runs from number $((offset + 1)) on" >&2
        exit "$status"
    elif [[ ${AT_ONCE:-} && ${#arrays[@]} != 1 && " ${submit[*]} " != *" --test-only "* ]]; then
        fail "only the first array is submitted: AT_ONCE needs its id, so leave out --quiet"
    fi
done
exit "$worst"
