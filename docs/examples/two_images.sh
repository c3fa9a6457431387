#!/usr/bin/env bash
# From singles to an image of each tracer.
#   two_images.sh CONFIG OUTPUT_FOLDER SINGLES...
set -euo pipefail
config=$1 out=$2
shift 2

mplor run "$@" -c "$config" -o "$out/listmode.root" --doubles "$out/doubles.root" --resume
mplor unmix "$out/listmode.root" --doubles "$out/doubles.root" -c "$config" -o "$out/images" --force
