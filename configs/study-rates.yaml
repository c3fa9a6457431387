# mplor study rates -c study-rates.yaml -o report
#
# Which window and activities suit a mouse with Sc-44 and F-18? The report's best.yaml is the best of these 20 points.
isotope: Sc-44
pure_isotope: F-18
scanner: inveon
phantom:
  water: [{radius_mm: 13, length_mm: 70}]
  sources: [{radius_mm: 13, length_mm: 70, isotope: 1, pure_isotope: 1}]
detector: {dead_time_ns: 300, cover: true}
resolution: {time_fwhm_ps: 900, energy_fwhm_percent: 14.6, position_fwhm_mm: 0}
simulate: {energy_window_kev: [350, 1500], annihilation_delay_ps: tissue, pure_isotope_activity_bq: 10e6}
assign: {method: physical}
study:
  sweep:                        # every combination is a point
    simulate.isotope_activity_bq: [1e6, 3e6, 10e6, 30e6, 100e6]
    coincide.window_ns: [1, 2, 3, 6]
