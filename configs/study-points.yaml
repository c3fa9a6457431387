# mplor study points [SINGLES...] -c study-points.yaml -o report
#
# The paper's Tables 1 to 3 and its accuracy figures. Give one unblurred file for each source position,
# with the isotope in its name (na22_x0_z0.root), or set `isotope`. With no files they are simulated.
study:
  isotopes: [Na-22, I-124]
  methods: [benchmark, mle, mle-energy, mle-time, physical, physical-self]  # the last two take most of the time
  seeds: 10
  time_fwhm_ps: [100, 200, 500, 1000]
  energy_fwhm_percent: [12, 18]
  position_fwhm_mm: [4, 3]      # the tables use the first
  positions_mm: [[0, 0, 0], [0, 0, 40], [50, 0, 0], [50, 0, 40], [100, 0, 0], [100, 0, 40]]  # if simulated
