# mplor study weights [SINGLES...] -c study-weights.yaml -o report
#
# The grid search over the weights of the two terms. It takes the same inputs as `study points`.
study:
  isotopes: [Na-22, I-124]
  seeds: 10                     # half to search on, half to score on
  time_fwhm_ps: [100, 200, 500, 1000]
  energy_fwhm_percent: [12, 18]
  position_fwhm_mm: [4]
  time_weights: [0, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10]  # the energy weight is 1
