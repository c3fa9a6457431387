"""Checks that the sampled files belong together. Each gives a message, or None if it sees nothing wrong."""

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.events.checks.energies import wrong_isotope
from mplor_cli.events.checks.sample import Sample

_LEAST_HITS = 1000
#: Coarse bins that part the common isotopes' lines, and the chi-squared in them that is no chance.
_EDGES_KEV = (0, 570, 700, 900, 1100, 1220, 1400, np.inf)
_UNLIKE = 40.0


def _files(sample: Sample) -> list[Sample]:
    files = sample.by_part()
    return [own for own in files if rows(own.singles) >= _LEAST_HITS] if len(files) > 1 else []


def mixed_scanners(sample: Sample) -> str | None:
    """A source may light up only a part of the scanner's length, so the bores' radii are compared."""
    bores = sorted((own.bore.inner_radius_mm, own.label) for own in _files(sample))
    if len(bores) < 2 or bores[-1][0] < 1.02 * bores[0][0] + 4:
        return None
    return (
        f"the hits begin {bores[0][0]:.0f} mm from the axis in {bores[0][1]} and {bores[-1][0]:.0f} mm in "
        f"{bores[-1][1]}, but one scanner and FOV are assumed for all; run each scanner's files apart, and check "
        "that all have the same units"
    )


def mixed_isotopes(sample: Sample) -> str | None:
    """Only the files whose spectra stand out are fitted. Interleaved ones are meant to differ."""
    files = _files(sample)
    if len(files) < 2 or sample.config.input.combine == "interleave":
        return None
    counts = np.array([np.histogram(own.energy_kev, _EDGES_KEV)[0] for own in files])
    expected = counts.sum(axis=1, keepdims=True) * counts.sum(axis=0) / counts.sum()
    unlike = np.sum((counts - expected) ** 2 / (expected + 1), axis=1)
    if unlike.max() < _UNLIKE:
        return None
    found = [(files[at].label, wrong_isotope(files[at])) for at in sorted({*np.argsort(unlike)[[0, -2, -1]].tolist()})]
    odd = [(label, message) for label, message in found if message]
    if not odd or (len(odd) == len(found) and wrong_isotope(sample)):  # then the joint sample says what is wrong
        return None
    return (
        "the files' spectra differ, but their scan times are added as if each held every tracer; if each is one "
        "tracer of the same scan, set input.combine: interleave, and else run those of each isotope apart; in "
        f"{odd[0][0]}, {odd[0][1]}"
    )
