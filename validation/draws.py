"""Draw whole studies at random: a scanner, its faults, two tracers, a rate and a body."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

EMITTERS = ("Na-22", "Sc-44", "I-124", "Sc-44", "Na-22", "I-124", "As-72", "Y-86")
#: Attenuation at 511 keV in 1/cm.
WATER = 0.096
LUNG = 0.029
BONE = 0.17
PMMA = 0.111
#: Every sixth body is longer than its scanner.
LONG_EVERY = 6
#: The draws of the lists begin here, so that they are not those of the singles.
LIST_NUMBERS_FROM = 1002
#: The annihilation delay in tissue.
TISSUE = [{"mean_ps": 125, "share": 0.1}, {"mean_ps": 400, "share": 0.6}, {"mean_ps": 1900, "share": 0.3}]


class Organ(NamedTuple):
    """A sphere in the body."""

    centre_mm: np.ndarray
    radius_mm: float
    levels: np.ndarray  # of the two tracers, over their backgrounds
    per_cm: float = WATER


@dataclass(frozen=True)
class Body:
    """An elliptical cylinder of water with organs, on a plate of PMMA."""

    centre_mm: np.ndarray
    semi_axes_mm: np.ndarray
    length_mm: float
    bed_length_mm: float
    organs: list[Organ]

    @property
    def bed_mm(self) -> float:
        """The bed's thickness."""
        return float(self.semi_axes_mm[1]) / 7


@dataclass(frozen=True)
class Study:
    """All the truth of one scan. mplor is told only the resolution and the attenuation map."""

    name: str
    seed: int
    scanner: dict[str, Any]
    detector: dict[str, Any]
    resolution: dict[str, float]
    window_kev: tuple[float, float]
    is_blurred: bool  # whether the file has its blur already, with a threshold after it
    isotopes: tuple[str, str]
    delay: Any
    body: Body
    fits: bool  # whether the body is shorter than the scanner
    pure_share: float  # of the positrons
    singles_per_s: float
    dead_load: float  # a block's mean rate times its dead time
    crystal_spread: float  # each crystal's efficiency is lower by up to this share
    triples: int  # about so many are wanted
    #: None for a scan of singles. For a list of coincidences, whether its rows have energies and TOF.
    list_is_full: bool | None = None


def length_of(scanner: dict[str, Any]) -> float:
    module_mm = scanner["crystals"][1] * scanner["pitch_mm"][1]
    return float(scanner["module_rings"] * (module_mm + scanner["ring_gap_mm"]) - scanner["ring_gap_mm"])


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(math.exp(random.uniform(math.log(low), math.log(high))))


def _scanner(random: np.random.Generator, radius_mm: float) -> dict[str, Any]:
    """Larger rings get more modules, and larger and deeper crystals, as real ones have."""
    size = math.log(radius_mm / 50) / math.log(420 / 50)
    modules = int(random.integers(8 + 16 * size, 17 + 24 * size))
    pitch_mm = round((1.2 + 2.2 * size) * random.uniform(1, 1.4), 2)
    around = int(2 * radius_mm * math.tan(math.pi / modules) * random.uniform(0.9, 0.995) / pitch_mm)
    along = max(round(around * random.uniform(0.6, 1.6)), 4)
    wanted_mm = radius_mm * random.uniform(1.2 - 0.6 * size, 2.6 - 1.4 * size)
    width_mm = round(pitch_mm * random.choice([1.0, random.uniform(0.9, 0.98)]), 3)
    return {
        "name": "drawn",
        "inner_radius_mm": round(radius_mm, 1),
        "modules": modules,
        "crystals": [around, along],
        "crystal_mm": [width_mm, width_mm, round((8 + 10 * size) * random.uniform(1, 1.7), 1)],
        "pitch_mm": [pitch_mm, pitch_mm],
        "module_rings": max(round(wanted_mm / (along * pitch_mm)), 2),
        "ring_gap_mm": round(float(random.choice([0, random.uniform(0.5, 1.5) * pitch_mm])), 2),
        "first_module_deg": round(float(random.choice([0, random.uniform(0, 360 / modules)])), 2),
        "material": str(random.choice(["lyso", "lso", "bgo", "gso"], p=[0.45, 0.2, 0.25, 0.1])),
    }


def _detector(random: np.random.Generator, scanner: dict[str, Any]) -> dict[str, Any]:
    """The faults that do not depend on the rate."""
    blocks = scanner["modules"] * scanner["module_rings"]
    return {
        "readout": "crystal" if random.random() < 0.7 else "centroid",
        "cover_mm": round(random.uniform(1, 4), 1) * (random.random() < 0.5),
        "efficiency": round(random.uniform(0.75, 1), 2) if random.random() < 0.5 else 1.0,
        "dead_blocks": sorted(random.choice(blocks, random.choice([0, 0, 1, 2]), replace=False).tolist()),
        "paralysable": bool(random.random() < 0.7),
        "lutetium": scanner["material"] in ("lyso", "lso") and bool(random.random() < 0.25),
    }


def _organ(random: np.random.Generator, semi_axes_mm: np.ndarray, length_mm: float, kind: int) -> Organ:
    """The first is a lung and the second a bone. Of the others, the hotter are the smaller."""
    levels = np.array([_log_uniform(random, 0.2, 80) if random.random() < 0.7 else 1.0 for _ in range(2)])
    per_cm = WATER
    if kind < 2:
        per_cm, levels = ((LUNG, np.full(2, 0.4)), (BONE, np.ones(2)))[kind]
    half_mm = np.array([*semi_axes_mm, length_mm / 2])
    radius_mm = half_mm.min() * random.uniform(0.3, 0.6) / max(levels.max(), 1) ** 0.2
    angle = random.uniform(0, 2 * np.pi)
    out = math.sqrt(random.random())
    place = np.array([out * math.cos(angle), out * math.sin(angle), random.uniform(-1, 1)])
    return Organ(place * (half_mm - radius_mm), radius_mm, levels, per_cm)


def _body(random: np.random.Generator, scanner: dict[str, Any], fits: bool) -> Body:
    """With its bed it stays inside the default FOV, which is two thirds of the bore."""
    radius_mm = scanner["inner_radius_mm"]
    scanner_mm = length_of(scanner)
    wide_mm = radius_mm * random.uniform(0.2, 0.42)
    semi_axes_mm = wide_mm * np.array([1, random.uniform(0.65, 1)])
    room_mm = 0.63 * radius_mm - math.hypot(0.8 * wide_mm, 1.2 * semi_axes_mm[1])
    angle = random.uniform(0, 2 * np.pi)
    out_mm = min(room_mm, 0.63 * radius_mm - wide_mm) * random.uniform(0.2, 1)
    length_mm = scanner_mm * (random.uniform(0.4, 0.8) if fits else random.uniform(1.3, 2.2))
    along_mm = random.uniform(-1, 1) * ((0.85 * scanner_mm - length_mm) / 2 if fits else 0.1 * scanner_mm)
    centre_mm = np.array([out_mm * math.cos(angle), out_mm * math.sin(angle), along_mm])
    bed_length_mm = max(1.1 * length_mm, scanner_mm * random.choice([0, 1.5]))
    organs = [_organ(random, semi_axes_mm, length_mm, kind) for kind in range(random.integers(5, 10))]
    return Body(centre_mm, semi_axes_mm, length_mm, bed_length_mm, organs)


def drawn(seed: int, number: int, small: bool = False) -> Study:
    """One of a seed's studies. A `small` one is of a small ring and few counts, and so is quick."""
    random = np.random.default_rng([seed, number])
    scanner = _scanner(random, _log_uniform(random, 50, 120 if small else 420))
    detector = _detector(random, scanner)
    fits = number % LONG_EVERY != 0
    resolution = {
        "time_fwhm_ps": round(_log_uniform(random, 150, 1200)),
        "energy_fwhm_percent": round(random.uniform(9, 17), 1),
        "position_fwhm_mm": 0 if detector["readout"] == "crystal" else scanner["pitch_mm"][0],
    }
    return Study(
        name=f"{seed}-{number}",
        seed=int(random.integers(2**31)),
        scanner=scanner,
        detector=detector,
        resolution=resolution,
        window_kev=(5.0 * random.integers(70, 90), float(random.choice([1500, 1500, 3000]))),
        is_blurred=bool(random.random() < 0.2),
        isotopes=(str(random.choice(EMITTERS)), "Zr-89" if random.random() < 0.12 else "F-18"),
        delay=TISSUE if random.random() < 0.6 else 120,
        body=_body(random, scanner, fits),
        fits=fits,
        pure_share=random.uniform(0.4, 0.8),
        singles_per_s=_log_uniform(random, 0.5e6, 10e6),
        dead_load=random.uniform(0.02, 0.15) * (random.random() < 0.5),
        crystal_spread=0.15 * (random.random() < 0.3),
        triples=round(_log_uniform(random, 15_000, 20_000 if small else 60_000)),
    )


def drawn_list(seed: int, number: int, small: bool = False) -> tuple[Study, Study]:
    """A study whose scanner keeps only coincidences, and a scan of a known source in the same scanner.

    Every second list has neither energies nor TOF. The source is a plain body of the same two tracers.
    """
    study = drawn(seed, LIST_NUMBERS_FROM + number, small)
    study = replace(
        study,
        name=f"{seed}-L{number}",
        detector=study.detector | {"readout": "crystal"},
        resolution=study.resolution | {"position_fwhm_mm": 0},
        is_blurred=True,
        list_is_full=number % 2 == 1,
    )
    random = np.random.default_rng([seed, LIST_NUMBERS_FROM + number, 1])
    body = replace(_body(random, study.scanner, fits=True), organs=[])
    return study, replace(study, seed=study.seed + 1, body=body, fits=True, pure_share=0.3)
