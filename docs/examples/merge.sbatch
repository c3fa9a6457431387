#!/bin/bash
# Join the shards of array.sbatch. It fails, and names them, if some are missing.
#SBATCH --job-name=mplor-merge
#SBATCH --cpus-per-task=1
#SBATCH --mem=1G
#SBATCH --time=01:00:00
#SBATCH --output=mplor-merge-%j.log
set -euo pipefail

mplor merge 'parts/listmode_*.root' -o listmode.root --force
mplor merge 'parts/doubles_*.root' -o doubles.root --force
