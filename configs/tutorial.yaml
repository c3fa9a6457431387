# The tutorial's scan: a small cylinder of water, with one hot sphere of each tracer.
isotope: Na-22
pure_isotope: F-18
scanner: petcoil2
fov: {radius_mm: 70, length_mm: 80}
resolution: {time_fwhm_ps: 200}
phantom:
  water: [{radius_mm: 60, length_mm: 70}]
  sources:                      # in units of the background. Where they overlap, they add
    - {radius_mm: 60, length_mm: 70, isotope: 1, pure_isotope: 1}
    - {radius_mm: 22, centre_mm: [-28, 0, 0], isotope: 2}
    - {radius_mm: 22, centre_mm: [28, 0, 0], pure_isotope: 2}
  rois:                         # where the images are measured
    - {radius_mm: 19, centre_mm: [-28, 0, 0]}
    - {radius_mm: 19, centre_mm: [28, 0, 0]}
  background: {radius_mm: 52, length_mm: 32}
simulate: {background_bq_per_ml: 1000, seconds: 12}
input: {keep: none}             # images need no truth
reconstruct:                    # coarser than the defaults, to be quick
  voxel_mm: 4
  sensitivity_lines: 4e6
  calibration_decays: 4e6
