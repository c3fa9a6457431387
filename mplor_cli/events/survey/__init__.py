"""Work out what a sample of singles shows about the scanner and the isotope. The checks and `mplor init` use it.

Everything here works on arrays, and reads no file.

- The scanner's geometry: `bore`, and `ring` with its helpers `modules` and `divisions`.
- The energies: `photopeak`, `thresholds`, and `spectrum` for the isotopes.
- The resolution and the calibration: `sharpness` and `unevenness`.
"""
