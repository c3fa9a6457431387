#!/bin/bash
# One mplor process that holds the Dask scheduler, submits its own worker jobs, and writes the output.
#
#   sbatch dask.sbatch 'jobs/*.root' -c config.yaml -c dask-slurm.yaml
#SBATCH --job-name=mplor-dask
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=02:00:00
#SBATCH --output=mplor-dask-%j.log
set -euo pipefail

# exec, so that SLURM's TERM reaches mplor, which then cancels its worker jobs.
exec mplor run "$@" -o listmode.root --doubles doubles.root --resume
