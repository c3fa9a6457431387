# The main keys from singles to images, at their defaults; the manual's config page has them all.
# Give this file with -c, and change one key with --set a.b=VALUE.

# isotope: Na-22                # set this: the prompt-gamma emitter. Also I-124, Sc-44, ..., or a mapping that defines one
pure_isotope: F-18              # the second tracer
# tracers: [I-124, Sc-44, F-18] # in place of those two, for a scan of three
seed: 1
# scanner: petcoil2             # or a mapping; needed for crystal formats and for images
# phantom: heterogeneity        # point, uniform, or a mapping; gives the attenuation and the ROIs

input:
  combine: separate             # separate jobs, one rolled-over sequence, or sources to interleave
  chunk_rows: 1000000           # the most rows read at a time; never changes a result
  axis: z                       # the scanner's axis in the file
  centre_mm: [0, 0, 0]          # the scanner's centre in the file
  keep: all                     # all, truth, none, or a list of branches

fov: auto                       # from the scanner, or else the hits; or {radius_mm: 105, length_mm: 160}

resolution:                     # what blur applies and what assign assumes
  time_fwhm_ps: 500             # of one single, not of a difference
  energy_fwhm_percent: 12
  position_fwhm_mm: 3           # or [x, y, z]
  energy_scaling: proportional  # or sqrt, with the percentage at 511 keV

blur:
  already: []                   # of time, energy and position: what the file has blurred already
  time_walk_ps: 0
  annihilation_delay_ps: 0      # adds one: a mean, geant4-11.4, tissue, or a mixture

coincide:
  group_by: window              # or event, which uses the simulation's ids
  window_ns: 3
  energy_window_kev: null       # such as [425, 1500], applied after the blur
  doubles_energy_window_kev: null
  min_sector_difference: 0      # needs `sectors` or a scanner
  min_distance_mm: 0
  merge_within_mm: 0            # joins the singles that one photon left in nearby crystals
  multiples: killAll            # GATE's policy for the doubles of larger groups
  larger_groups: drop           # or triples, for an isotope with a cascade of gammas
  delayed_windows: 4            # for the randoms estimate; 0 turns it off

assign:
  method: mle                   # mle, mle-energy, mle-time, benchmark, physical, or my_file.py:choose
  min_time_log_probability: null  # the paper's phantom study sets 19
  max_time_residual_sigma: null # the same cut in units that suit any resolution
  min_posterior: null
  energy_weight: 1
  time_weight: 1
  # For physical only:
  model: null                   # a file from --save-model
  min_true_probability: null
  annihilation_delay_ps: auto
  time_walk_ps: auto
  prior: uniform                # uniform, self, or an image of the activity

evaluate:
  source_mm: null               # [x, y, z]; null takes each decay's own position
  radius_mm: 10

simulate:                       # the default normalisation simulates too, so match these to your data
  energy_window_kev: [460, 1500]  # the detector's, before the blur
  annihilation_delay_ps: 0
  decay: false                  # true: activities fall with their half-lives

detector:                       # how it falls short of the scanner; the images find most of this in the data
  efficiency: 1                 # the share of the singles that is kept
  dead_blocks: []
  dead_time_ns: 0               # in each block
  threshold_kev: 0              # after the blur
  readout: centroid             # or crystal: each hit is at its crystal's centre
  cover: false                  # true: positrons that leave the body never reach the crystals
  cover_mm: 0                   # the cover's thickness, as PMMA; it scatters photons too

reconstruct:
  voxel_mm: 2
  efficiency: auto              # fit the detector where the data can tell; or data, or config
  iterations: auto              # auto: enough to converge
  subsets: auto
  scatter: true                 # correct scatter and wrong LORs
  regularization: auto          # auto (guided in unmix, none in reconstruct), guided or none
  regularization_strength: 1    # times the one that follows from the counts
  psf: auto                     # model the positron's range and the blur; auto: with guided
  decay_correction: auto        # to the scan's start; auto: if the rate shows a decay
  candidates: all               # or chosen, which forces one LOR on each triple
  randoms: true
  attenuation: phantom          # phantom, none, or a map in 1/cm
  normalization: null           # list-mode of a uniform cylinder; null computes it from the scanner
  post_filter_fwhm_mm: 0
  regions: null                 # an image of whole-number labels, for their levels with errors
  frames_s: null                # the edges of time frames, such as [0, 60, 120]

protocol:
  starts: []                    # when the scan began, or each of its files, such as [9:30, 9:50]
  subjects: {}                  # such as {mouse: {weight_g: 25, doses: {F-18: {activity_mbq: 5, time: 8:30}}}}

lifetime:
  regions: null                 # an image of whole-number labels; 0 is no region
  para_ps: 125                  # the two short lifetimes, which the fit holds
  direct_ps: 400
