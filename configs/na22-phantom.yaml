# The paper's heterogeneity phantom, with Na-22 and F-18.
#   mplor run singles.root -c na22-phantom.yaml -o listmode.root --doubles doubles.root
#   mplor reconstruct listmode.root -c na22-phantom.yaml -o image.nii.gz
isotope: Na-22
pure_isotope: F-18
scanner: petcoil2
phantom: heterogeneity
resolution:
  time_fwhm_ps: 500
  energy_fwhm_percent: 12
  position_fwhm_mm: 3
coincide:
  group_by: window
  window_ns: 3
assign:
  method: mle
  min_time_log_probability: 19  # 2.2 sigma_t at 500 ps
simulate:                       # only for `mplor simulate`
  seconds: 10
  background_bq_per_ml: 700
reconstruct:
  voxel_mm: 4
  scatter: false                # the paper corrects none
  iterations: 40                # the paper's. 70 subsets need about a million events;
  subsets: 70                   # with fewer, use 4 iterations of 5 or 10 subsets
