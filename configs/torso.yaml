# mplor study points -c study-points.yaml -c torso.yaml -o report
#
# A torso-sized cylinder of water, filled evenly, in a whole-body bore.
scanner:
  name: wholebody
  inner_radius_mm: 390
  modules: 38
  crystals: [19, 76]            # in a module: around the ring, along z
  crystal_mm: [3.2, 3.2, 20]
  pitch_mm: [3.33, 3.33]
fov: {radius_mm: 300, length_mm: 253}
phantom:
  name: torso
  water: [{radius_mm: 150, length_mm: 400}]
  sources: [{radius_mm: 150, length_mm: 400, isotope: 1}]
coincide: {window_ns: 5}
simulate: {seconds: 10, background_bq_per_ml: 70}
