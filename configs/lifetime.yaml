# Three rods of Na-22 whose ortho-positronium lives 1.5, 2.0 and 2.6 ns, in a cylinder of F-18.
# The rate is high, so that there are about as many randoms as true triples. The singles take 3 GB.
#   mplor simulate -c lifetime.yaml -o singles.root
#   mplor lifetime singles.root -c lifetime.yaml -o lifetime
x-short: [&para {mean_ps: 125, share: 1}, &direct {mean_ps: 400, share: 6}]
isotope: Na-22
scanner: {inner_radius_mm: 160, modules: 20, crystals: [12, 100], crystal_mm: [4, 4, 25]}
phantom:
  water: [{radius_mm: 80, length_mm: 100}]
  sources:
    - {radius_mm: 80, length_mm: 100, pure_isotope: 0.4}
    - {radius_mm: 25, length_mm: 80, centre_mm: [0, 44, 0], isotope: 1,
       annihilation_delay_ps: [*para, *direct, {mean_ps: 1500, share: 3}]}
    - {radius_mm: 25, length_mm: 80, centre_mm: [-38, -22, 0], isotope: 1,
       annihilation_delay_ps: [*para, *direct, {mean_ps: 2000, share: 3}]}
    - {radius_mm: 25, length_mm: 80, centre_mm: [38, -22, 0], isotope: 1,
       annihilation_delay_ps: [*para, *direct, {mean_ps: 2600, share: 3}]}
simulate: {background_bq_per_ml: 32000, seconds: 2.6}
