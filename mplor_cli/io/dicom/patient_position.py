"""From the patient's frame to the scanner's, by the way that the patient lay.

Seen from the foot of the couch, the scanner's x runs to the right, its y down, and its z into the gantry. For a patient
who lies head first and supine, those are DICOM's own axes: left, posterior and superior.
"""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, listed

_RIGHT, _DOWN, _IN = np.eye(3)
#: For each of DICOM's terms, the directions of the patient's back and of the patient's head.
_BACK_AND_HEAD = {
    "HFS": (_DOWN, _IN),  # head first, supine
    "HFP": (-_DOWN, _IN),  # head first, prone
    "HFDR": (_RIGHT, _IN),  # head first, lying on the right side
    "HFDL": (-_RIGHT, _IN),
    "FFS": (_DOWN, -_IN),  # feet first
    "FFP": (-_DOWN, -_IN),
    "FFDR": (-_RIGHT, -_IN),
    "FFDL": (_RIGHT, -_IN),
}


def patient_to_scanner(position: str, path: Path) -> np.ndarray:
    """The (4, 4) rotation for a header's Patient Position. An empty one is taken as head first and supine."""
    term = position.strip().upper() or "HFS"
    if term not in _BACK_AND_HEAD:
        raise InputError(
            f"{path}: its patient position is {term[:16]!r}, and mplor knows {listed(_BACK_AND_HEAD)}; if the "
            "patient's axes are the scanner's, set images.frame: lps"
        )
    back, head = _BACK_AND_HEAD[term]
    rotation = np.eye(4)
    rotation[:3, :3] = np.column_stack([np.cross(back, head), back, head])
    return rotation
