# From nothing to an image of each tracer. Later steps take these settings from the files.
#   mplor simulate -c two-tracers.yaml -o singles.root
#   mplor run singles.root -c two-tracers.yaml -o listmode.root --doubles doubles.root
#   mplor unmix listmode.root --doubles doubles.root -c two-tracers.yaml -o images
isotope: Na-22
pure_isotope: F-18
scanner: petcoil2
phantom: heterogeneity
simulate:
  seconds: 30                   # 3e8 decays, and 3 GB of singles
  background_bq_per_ml: 700
input:
  keep: none                    # images need no truth
assign:
  min_time_log_probability: 19
reconstruct:
  voxel_mm: 4
