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

# --participant-label narrows the study. Each task then names only its own share.
chosen=() options=() is_label=false
for word in "${@:3}"; do
    case $word in
    --participant[-_]label) is_label=true ;;
    --participant[-_]label=*) is_label=false chosen+=("${word#*=}") ;;
    -*) is_label=false options+=("$word") ;;
    *) if $is_label; then chosen+=("$word"); else options+=("$word"); fi ;;
    esac
done
for label in "${chosen[@]}"; do
    if [[ ! -d $bids/sub-${label#sub-} ]]; then
        echo "error: $bids has no participant $label" >&2
        exit 2
    fi
done

participants=()
for folder in "$bids"/sub-*/; do
    label=${folder%/} label=${label##*/}
    scans=("$folder"{,ses-*/}dwi/*_dwi.nii*)
    if ((${#scans[@]})) && [[ ${#chosen[@]} == 0 || " ${chosen[*]#sub-} " == *" ${label#sub-} "* ]]; then
        participants+=("$label")
    fi
done
if ((${#participants[@]} == 0)); then
    echo "error: $bids has no chosen participant with a diffusion scan" >&2
    exit 2
fi

share=()
for ((i = SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN; i < ${#participants[@]}; i += tasks)); do
    share+=("${participants[i]}")
done
if ((${#share[@]})); then
    exec fodl0 bids "$bids" "$out" participant "${options[@]}" --participant-label "${share[@]}"
fi
