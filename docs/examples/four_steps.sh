#!/usr/bin/env bash
# The four steps, as a batch job would chain them.
#   four_steps.sh CONFIG OUTPUT_FOLDER SINGLES...
# A rerun skips each step whose input and config have not changed.
set -euo pipefail
config=$1 out=$2
shift 2

mplor blur "$@" -c "$config" -o "$out/blurred.root" --resume
mplor coincide "$out/blurred.root" -c "$config" -o "$out/coincidences.root" --resume
mplor assign "$out/coincidences.root" -c "$config" -o "$out/listmode.root" --doubles "$out/doubles.root" --resume
mplor export "$out/listmode.root" -o "$out/listmode.lm" --force
mplor evaluate "$out/listmode.root" -c "$config" -o "$out/report" --force
