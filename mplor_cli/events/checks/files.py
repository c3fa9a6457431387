"""Checks that the sampled files belong together. Each gives a message, or None if it sees nothing wrong."""

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.events.checks.energies import wrong_isotope
from mplor_cli.events.checks.sample import Sample

#: A file with fewer sampled singles than this is not compared.
_LEAST_HITS = 1000
#: The edges of coarse bins that part the common isotopes' lines.
_EDGES_KEV = (0, 570, 700, 900, 1100, 1220, 1400, np.inf)
#: A file's chi-squared in those bins, against all the files together, that is too high for chance.
_LEAST_CHI_SQUARED = 40.0


def _files(sample: Sample) -> list[Sample]:
    """A sample for each file that has enough singles to compare. With only one file there are none."""
    files = sample.by_part()
    if len(files) < 2:
        return []
    return [file for file in files if rows(file.singles) >= _LEAST_HITS]


def mixed_scanners(sample: Sample) -> str | None:
    """Warn if the files' bores differ in radius, by at least 2% and 4 mm more.

    Their lengths are not compared, since a source may light up only a part of the scanner.
    """
    bores = sorted((file.bore.inner_radius_mm, file.label) for file in _files(sample))
    if len(bores) < 2:
        return None
    narrowest_mm, narrowest_label = bores[0]
    widest_mm, widest_label = bores[-1]
    if widest_mm < 1.02 * narrowest_mm + 4:
        return None
    return (
        f"the hits begin {narrowest_mm:.0f} mm from the axis in {narrowest_label} and {widest_mm:.0f} mm in "
        f"{widest_label}, but one scanner and FOV are assumed for all; run each scanner's files apart, and check "
        "that all have the same units"
    )


def mixed_isotopes(sample: Sample) -> str | None:
    """Warn if the files' spectra differ, and one of them does not fit the config's isotopes.

    Interleaved files are meant to differ. Of others, only the most typical and the two least typical are fitted.
    """
    files = _files(sample)
    if len(files) < 2 or sample.config.input.combine == "interleave":
        return None
    counts = np.array([np.histogram(file.energy_kev, _EDGES_KEV)[0] for file in files])
    expected = counts.sum(axis=1, keepdims=True) * counts.sum(axis=0) / counts.sum()
    chi_squared = np.sum((counts - expected) ** 2 / (expected + 1), axis=1)
    if chi_squared.max() < _LEAST_CHI_SQUARED:
        return None

    places = set(np.argsort(chi_squared)[[0, -2, -1]].tolist())
    fitted = [files[place] for place in sorted(places)]
    misfits = []
    for file in fitted:
        if message := wrong_isotope(file):
            misfits.append(f"{file.label}, {message}")
    if not misfits:
        return None
    if len(misfits) == len(fitted) and wrong_isotope(sample):  # then the joint sample says what is wrong
        return None
    return (
        "the files' spectra differ, but their scan times are added as if each held every tracer; if each is one "
        "tracer of the same scan, set input.combine: interleave, and else run those of each isotope apart; in "
        f"{misfits[0]}"
    )
