# The NEMA NU 4 image quality phantom, filled with both tracers, in a small-animal scanner.
#   mplor simulate -c nema-nu4.yaml -o singles.root
#   mplor run singles.root -c nema-nu4.yaml -o listmode.root --doubles doubles.root
#   mplor unmix listmode.root --doubles doubles.root -c nema-nu4.yaml -o images
isotope: Sc-44
pure_isotope: F-18
scanner: inveon
detector: {readout: crystal, cover: true}
phantom: nema-nu4
fov: {radius_mm: 24, length_mm: 72}
resolution: {time_fwhm_ps: 900, energy_fwhm_percent: 14.6, position_fwhm_mm: 0}
coincide: {window_ns: 3.2}
assign: {method: physical}
simulate: {background_bq_per_ml: 90000, seconds: 10, energy_window_kev: [350, 1500]}
reconstruct: {voxel_mm: 0.8}
