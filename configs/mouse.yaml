# The GATE scan in sample_data/mouse.root: Sc-44 and F-18 in a mouse-sized body. Run it in the clone's top folder.
isotope: Sc-44
pure_isotope: F-18
scanner:
  name: mouse-ring
  inner_radius_mm: 80.5
  modules: 16
  crystals: [20, 20]
  crystal_mm: [1.59, 1.59, 10]
  module_rings: 4
fov: {radius_mm: 28, length_mm: 80}
resolution: {time_fwhm_ps: 900, energy_fwhm_percent: 14.6, position_fwhm_mm: 0}
coincide: {window_ns: 3.2}
assign: {method: physical}
simulate: {energy_window_kev: [350, 1500]}   # the detector's, which the calibration simulates
reconstruct:
  voxel_mm: 1
  attenuation: sample_data/mouse_attenuation.nii.gz
  sensitivity_lines: 8e6                     # fewer than the defaults, since the scan is short
  calibration_decays: 8e6
