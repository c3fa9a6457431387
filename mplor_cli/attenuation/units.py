"""Turn a map's values into attenuation relative to water, and notice a wrong unit or energy."""

import numpy as np

from mplor_cli.attenuation.cleaning import ScannerBore, without_noise
from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.units import AIR_DENSITY, MM_PER_CM
from mplor_cli.io.volumes import Volume
from mplor_cli.setup.materials import density_from_hounsfield, density_from_mass, water_per_mm

#: The units of a linear attenuation coefficient.
_PER_LENGTH = ("1/cm", "1/mm", "1/pixel")

# The following ranges are of attenuation relative to water.
#: An object's typical matter lies between inflated lung and glass or aluminium.
_ANY_OBJECT = (0.15, 3.0)
#: Soft matter runs from fat and polyethylene to PMMA.
_SOFT = (0.85, 1.25)
#: Between deflated lung and fat there is no tissue, and nothing that phantoms are made of.
_NO_TISSUE = (0.55, 0.8)
#: Soft tissue at other energies, by XCOM. Skull (1.53), cortical bone (1.74 to 1.8), PTFE (1.9) and aluminium (2.34) at
#: 511 keV lie just outside.
_OTHER_ENERGIES = {"140 keV, as for SPECT": (1.545, 1.71), "the energy of a CT": (1.94, 2.3)}

#: Soft tissue is within this of water, so a unit that brings the typical matter so near fits it.
_NEAR_WATER = 0.08
#: This much soft matter shows that the scale is right. Blurred edges give a few percent at any scale.
_LEAST_SOFT_SHARE = 0.05
#: Only a CT has values below this: its air is at -1000, and noise in other units is far smaller.
_LOWEST_BUT_HU = -200


def _pixel_mm(volume: Volume) -> float:
    """The width of a pixel within a slice, which XCAT and MOBY mean by 1/pixel."""
    return float(np.linalg.norm(volume.affine[:3, 0]))


def density_of(volume: Volume, unit: str) -> Volume:
    """Convert a map from this unit to attenuation relative to water."""
    if unit == "HU":
        return volume._replace(values=density_from_hounsfield(volume.values))
    if unit == "g/mL":
        return volume._replace(values=density_from_mass(volume.values))
    length_mm = {"1/cm": MM_PER_CM, "1/mm": 1.0, "1/pixel": _pixel_mm(volume)}[unit]
    return volume._replace(values=volume.values / np.float32(water_per_mm() * length_mm))


class _Matter:
    """What a cleaned map is made of, judged where possible by the voxels that do not touch air."""

    def __init__(self, density: np.ndarray) -> None:
        from scipy.ndimage import minimum_filter

        all_matter = density[density > AIR_DENSITY]
        interior = density[minimum_filter(density > AIR_DENSITY, 3)]
        #: Whether every voxel is at an edge. Each is then partly air, and its value says little of the material.
        self.is_thin = not interior.size
        ordered = np.sort(all_matter if self.is_thin else interior)
        mass = np.cumsum(ordered, dtype=np.float64)
        #: The typical attenuation relative to water: the median by mass, which a large bed of foam does not sway.
        self.typical = float(ordered[np.searchsorted(mass, mass[-1] / 2)]) if ordered.size else 0.0
        # The edge of dense matter passes for soft, while around light matter a thin soft wall is real.
        counted = ordered if self.typical > 1 else all_matter
        soft_low, soft_high = _SOFT
        soft_voxels = np.count_nonzero((counted > soft_low) & (counted < soft_high))
        #: Whether there is enough soft matter to show that the scale is right.
        self.has_soft = soft_voxels > _LEAST_SOFT_SHARE * counted.size


def _within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= value <= bounds[1]


def _could_be_in(values: np.ndarray, unit: str) -> bool:
    """Whether the range of the values alone allows this unit."""
    if unit == "HU":
        return bool(values.min() < 0 or values.max() >= 10)  # else they are coefficients, densities or labels
    return bool(values.min() >= _LOWEST_BUT_HU)


def check_unit(volume: Volume, density: np.ndarray, unit: str, bore: ScannerBore, label: str) -> None:
    """Refuse a map that is plainly in another unit, and warn of one that seems to be.

    `volume` is the map as it was read, and `density` is the cleaned map relative to water. `label` names it.
    """
    matter = _Matter(density)
    water_per_cm = MM_PER_CM * water_per_mm()
    is_like_an_object = matter.has_soft or _within(matter.typical, _ANY_OBJECT)
    if not _could_be_in(volume.values, unit) or not is_like_an_object:
        raise InputError(
            f"{label}: its values run from {volume.values.min():.3g} to {volume.values.max():.3g}, which is no body's "
            f"attenuation at 511 keV in {unit}; give it in 1/cm, where water is {water_per_cm:.3f}, or name its unit "
            f"in images.attenuation_unit ({_fitting_units(volume, bore)}); labels need images.materials"
        )
    if unit not in _PER_LENGTH:
        return
    if cause := _wrong_scale_cause(matter, volume, unit):
        warn(
            f"{label}: its soft tissue is not at {water_per_cm:.3f}/cm: most of its matter is at "
            f"{matter.typical * water_per_cm:.3g}/cm, and is used as it is, so the activities may be far off; {cause}; "
            "if the object really is of such matter, give its density, with images.attenuation_unit: g/mL"
        )


def _fitting_units(volume: Volume, bore: ScannerBore) -> str:
    """The units in which the map would show soft matter, in words."""
    if volume.values.min() < _LOWEST_BUT_HU:
        return "HU would fit"
    units = []
    for unit in (*_PER_LENGTH, "g/mL"):
        matter = _Matter(without_noise(bore.cleared(density_of(volume, unit))))
        if _within(matter.typical, _SOFT):
            units.append(unit)
    return f"{' or '.join(units)} would fit" if units else "1/cm, 1/mm, 1/pixel, g/mL or HU"


def _wrong_scale_cause(matter: _Matter, volume: Volume, unit: str) -> str | None:
    """The likely cause and its cure, if the typical matter looks like soft tissue on a wrong scale."""
    is_no_tissue = _within(matter.typical, _NO_TISSUE)
    if matter.is_thin or _within(matter.typical, _SOFT) or (matter.has_soft and not is_no_tissue):
        return None
    # Converting the value 1 gives the factor from one unit to another.
    sample = volume._replace(values=np.ones(1, np.float32))
    for other in _PER_LENGTH:
        factor = float(density_of(sample, other).values[0] / density_of(sample, unit).values[0])
        if abs(matter.typical * factor - 1) < _NEAR_WATER:
            writers = ", as XCAT and MOBY write" if other == "1/pixel" else ""
            return f"that is water in {other}{writers}, so set images.attenuation_unit: {other}"
    for energy, bounds in _OTHER_ENERGIES.items():
        if _within(matter.typical, bounds):
            return f"that is water at {energy}, so make the map for 511 keV, or give the CT in HU"
    if matter.typical < _SOFT[0]:  # no body is all lung
        return "check its energy, and images.attenuation_unit, which may be 1/pixel"
    return None
