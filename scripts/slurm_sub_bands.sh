#!/usr/bin/env bash
# Calibrate one sub-band in each task of a Slurm job array.
#
#   ls -d sb*.ms > sub-bands.txt
#   sbatch --array=1-$(wc -l < sub-bands.txt) scripts/slurm_sub_bands.sh sub-bands.txt \
#       --sky sky.skymodel --config configs/deep-field.toml
#
# Task N takes line N of the list; the other arguments go to `sagecal-cli calibrate`. The gains
# and the summary land beside each Measurement Set. Threads and memory follow the allocation, and
# a task that is requeued carries on where it stopped. A task's exit status is calibrate's.
#
#SBATCH --job-name=sagecal-cli
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=sagecal-cli-%A-%a.log
set -euo pipefail

refuse() {
    echo "Error: $1" >&2
    exit 2
}

[[ $# -ge 1 && -f $1 ]] || refuse "give a file that lists the Measurement Sets, one a line."
list=$1
shift
task=${SLURM_ARRAY_TASK_ID:-}
[[ $task =~ ^[1-9][0-9]*$ ]] || refuse "submit this with sbatch --array=1-N; tasks count from 1."
ms=$(sed -n "${task}{s/\r\$//;s:/*\$::;p}" "$list")
[[ -n $ms ]] || refuse "$list has no Measurement Set on line $task. Shorten --array."

exec sagecal-cli calibrate "$ms" --summary "$ms.summary.json" "$@"
