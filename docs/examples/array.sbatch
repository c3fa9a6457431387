#!/bin/bash
# One shard of `mplor run` for each task of a job array. Use no more tasks than there are files.
#
#   array=$(sbatch --parsable --array=1-20 array.sbatch config.yaml 'jobs/*.root')
#   sbatch --dependency=afterok:$array merge.sbatch
#
# If tasks fail, submit the whole array again: finished shards are skipped.
#SBATCH --job-name=mplor-run
#SBATCH --cpus-per-task=1
#SBATCH --mem=1G
#SBATCH --time=01:00:00
#SBATCH --output=mplor-run-%A_%a.log
set -euo pipefail

config=$1
shift

# exec, so that SLURM's TERM reaches mplor, which then removes its partial files.
exec mplor run "$@" -c "$config" --shard slurm \
    -o 'parts/listmode_{shard}.root' --doubles 'parts/doubles_{shard}.root'
