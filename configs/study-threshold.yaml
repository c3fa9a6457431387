# mplor study threshold [SINGLES...] -c study-threshold.yaml -o report
#
# The paper's appendix. Give singles of a two-tracer scan with event ids, or none to simulate them.
phantom: heterogeneity
simulate: {seconds: 3, background_bq_per_ml: 700}
resolution: {time_fwhm_ps: 500, energy_fwhm_percent: 12, position_fwhm_mm: 3}
coincide: {group_by: window, window_ns: 3}
assign: {method: mle}
study:
  isotopes: [Na-22, I-124]
