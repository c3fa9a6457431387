# mplor study phantom -c study-phantom.yaml -o report
#
# The paper's Table 4 for both isotopes, and the two tracers apart, on simulated scans of 1e9 decays.
# It needs about 8 GB of scratch space. To study files of your own, name them on the command line.
scanner: petcoil2
phantom: heterogeneity
simulate:
  seconds: 100                  # about 1e7 decays each
  background_bq_per_ml: 700     # of each tracer
resolution: {time_fwhm_ps: 500, energy_fwhm_percent: 12, position_fwhm_mm: 3}
coincide: {group_by: window, window_ns: 3}
assign:
  method: mle                   # the one that the two-tracer part uses
  min_time_log_probability: 19
reconstruct:
  voxel_mm: 4
  scatter: false                # the paper corrects none
  iterations: 4
  subsets: 10
study:
  isotopes: [Na-22, I-124]
  methods: [benchmark, mle, mle-energy, mle-time, physical]
  bootstrap: 100
  unmix: true                   # also simulates each tracer alone, as the reference for cross-talk
  unmix_bootstrap: 15           # the doubles are 20 times as many as the triples
