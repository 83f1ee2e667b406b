#!/bin/bash
# Fit a BIDS study as a Slurm array. Further arguments go to `fodl0 bids`.
#
#   sbatch --array=0-49 slurm_array.sh BIDS_DIR OUT_DIR [OPTION...]
#
# The tasks share the participants out between them, so any range without gaps will do.
# Submitting it again fits only the scans that are not finished.
#
#SBATCH --job-name=fodl0
#SBATCH --cpus-per-task=2
#SBATCH --mem=4000M
#SBATCH --time=2:00:00
set -euo pipefail
shopt -s nullglob
export LC_COLLATE=C  # every task must see the participants in one order

bids=${1:?give BIDS_DIR and OUT_DIR} out=${2:?give OUT_DIR}
tasks=${SLURM_ARRAY_TASK_COUNT:?submit this with sbatch --array}
if ((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != tasks)); then
    echo "error: the array has gaps, so some participants would be left out" >&2
    exit 2
fi
folders=("$bids"/sub-*/)
if ((${#folders[@]} == 0)); then
    echo "error: $bids has no sub-* folder" >&2
    exit 2
fi

labels=()
for ((i = SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN; i < ${#folders[@]}; i += tasks)); do
    labels+=("$(basename "${folders[i]}")")
done
if ((${#labels[@]})); then
    exec fodl0 bids "$bids" "$out" participant "${@:3}" --participant-label "${labels[@]}"
fi
