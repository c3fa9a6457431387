# mplor study phantom -c study-phantom.yaml -c other-phantom.yaml -o report
#
# A phantom of your own: a smaller cylinder with its spheres out of one plane. Sources add, and their
# levels are in units of simulate.background_bq_per_ml. A shape with length_mm is a cylinder along z.
phantom:
  name: other
  water: [{radius_mm: 95, length_mm: 180}]
  sources:
    - {radius_mm: 95, length_mm: 180, isotope: 1, pure_isotope: 1}
    - {centre_mm: [42, -15, 15], radius_mm: 28, isotope: 2}
    - {centre_mm: [-38, -25, -12], radius_mm: 28, pure_isotope: 2}
    - {centre_mm: [-30, 45, 10], radius_mm: 10, isotope: 3}
    - {centre_mm: [5, 30, -20], radius_mm: 10, isotope: 3, pure_isotope: 3}
    - {centre_mm: [35, 50, -5], radius_mm: 10, pure_isotope: 3}
  rois:
    - {centre_mm: [42, -15, 15], radius_mm: 28}
    - {centre_mm: [-38, -25, -12], radius_mm: 28}
    - {centre_mm: [-30, 45, 10], radius_mm: 10}
    - {centre_mm: [5, 30, -20], radius_mm: 10}
    - {centre_mm: [35, 50, -5], radius_mm: 10}
  background: {radius_mm: 77, length_mm: 60}
