# The paper's I-124 point source, at one of its resolutions.
#   mplor run singles.root -c i124-point.yaml -o listmode.root
isotope: I-124
scanner: petcoil2
phantom: point                  # a 1 mm source in 10 mm of water
resolution:
  time_fwhm_ps: 500             # the paper sweeps 100, 200, 500 and 1000
  energy_fwhm_percent: 12       # and 18
  position_fwhm_mm: 4
coincide:
  group_by: event               # the singles of one decay, so there are no randoms
assign:
  method: mle
simulate:                       # only for `mplor simulate`
  seconds: 100
  activity_bq: 16818
  source_mm: [0, 0, 0]          # the paper has x = 0, 50, 100 and z = 0, 40
