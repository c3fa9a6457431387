"""Read Siemens' PETLINK list-mode of 32 bits, with its Interfile header.

An event is an address in a sinogram. It counts the radial bin fastest, and then the view, the plane and the TOF bin.
That gives two crystals only if neither planes nor views were merged. The sinogram also counts a place for each gap
between two blocks, which comes before the block.
"""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.units import MS_PER_S
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.events.lists.formats.tagged import NO_CRYSTAL, TaggedFile, Words
from mplor_cli.events.lists.rows import Keys
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.image_formats.interfile import InterfileHeader, is_header
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import SCANNERS, Scanner

_NAME = "32-bit PETLINK"
_SUFFIXES = (".l", ".bf")
_WORD_BYTES = 4
#: The presets, by the header's `originating system`.
_SYSTEMS = {"2008": "mmr"}
_ADDRESS_MASK = (1 << 30) - 1
_PROMPT_BIT = 30
#: A time tag has these top three bits, and its time in ms below them.
_TIME_TAG = 0b100
_TIME_BITS = 29


class _Sinogram(NamedTuple):
    """The layout that the addresses count through."""

    bins: int
    views: int
    most_ring_difference: int
    tof_bins: int
    column_of_place: np.ndarray  # for each place around the ring, its crystal in that ring or `NO_CRYSTAL`
    ring_of_place: np.ndarray  # likewise along the axis

    def crystals(self, address: np.ndarray) -> np.ndarray:
        """The (n, 2) crystals of some addresses."""
        # The planes go by ring difference: 0, -1, 1, -2 and so on.
        steps = np.arange(2 * self.most_ring_difference + 1)
        differences = (steps + 1) // 2 * np.where(steps % 2, -1, 1)
        first_planes = np.append(0, np.cumsum(len(self.ring_of_place) - np.abs(differences)))

        rest, radial = np.divmod(address, self.bins)
        rest, view = np.divmod(rest, self.views)
        tof_bin, plane = np.divmod(rest, first_planes[-1])
        segment = np.searchsorted(first_planes, plane, "right") - 1
        difference = differences[segment, None] * np.array([-1, 1])
        ring = self.ring_of_place[(plane - first_planes[segment])[:, None] + np.maximum(difference, 0)]

        radial -= self.bins // 2
        places = np.column_stack([view + radial // 2, view - (radial + 1) // 2 + self.views])
        column = self.column_of_place[places % (2 * self.views)]
        is_valid = (ring != NO_CRYSTAL) & (column != NO_CRYSTAL) & (tof_bin < self.tof_bins)[:, None]
        return np.where(is_valid, ring * (self.column_of_place.max() + 1) + column, NO_CRYSTAL)


def _decoded(sinogram: _Sinogram, content: bytes) -> Words:
    """What some words say."""
    words = np.frombuffer(content, "<u4").astype(np.int64)
    is_event = words >> 31 == 0
    is_tag = words >> _TIME_BITS == _TIME_TAG
    events = words[is_event]
    return Words(
        is_tag=is_tag,
        is_event=is_event,
        ticks=words[is_tag] & ((1 << _TIME_BITS) - 1),
        crystals=sinogram.crystals(events & _ADDRESS_MASK),
        is_delayed=(events >> _PROMPT_BIT) & 1 == 0,
    )


def _whole(header: InterfileHeader, key: str, default: str | None = None) -> int:
    """A key's value, which must be a whole number."""
    text = header.first(key, default=default)
    if not (text.isdecimal() and len(text) < 10):
        raise InputError(f"{header.path}: its `{key}` is {text[:40]!r}, which is no whole number; correct that line")
    return int(text)


def _crystals_of_places(blocks: int, crystals: int, gaps: int) -> np.ndarray:
    """For each place in a row of blocks, its crystal or `NO_CRYSTAL`. Each block has `gaps` places before it."""
    numbers = np.arange(blocks * crystals).reshape(blocks, crystals)
    return np.pad(numbers, ((0, 0), (gaps, 0)), constant_values=NO_CRYSTAL).ravel()


def _refuse_binned(header: InterfileHeader, merged: str) -> InputError:
    return InputError(
        f"{header.path}: a binned list, in which {merged}, so its rows do not name their crystals and cannot show "
        "triples; have the scanner write a list with a span of 1 and all its views"
    )


def _sinogram_of(header: InterfileHeader, scanner: Scanner) -> _Sinogram:
    """The header's sinogram, with its places matched to the scanner's crystals."""
    views = _whole(header, "%number of views")
    rings = _whole(header, "number of rings")
    if 2 * views < scanner.crystals_around:
        raise _refuse_binned(header, f"{scanner.crystals_around} crystals around the ring share {views} views")
    gaps_around, rest_around = divmod(2 * views - scanner.crystals_around, scanner.modules)
    gaps_along, rest_along = divmod(rings - scanner.crystal_rings, max(scanner.module_rings - 1, 1))
    bins = _whole(header, "%number of projections")
    most_difference = _whole(header, "%maximum ring difference")
    fits = not (rest_around or rest_along) and 0 <= gaps_along <= 1 and gaps_around <= 1
    if not (fits and 0 < bins <= 2 * views and most_difference < rings):
        raise ConfigError(
            f"{header.path}: its {rings} rings, {views} views and {bins} projections do not fit the scanner "
            f"{scanner.name}, with {scanner.crystal_rings} rings of {scanner.crystals_around} crystals; "
            "correct `scanner`"
        )
    around, along = scanner.crystals
    return _Sinogram(
        bins=bins,
        views=views,
        most_ring_difference=most_difference,
        tof_bins=_whole(header, "%number of TOF time bins", "1"),
        column_of_place=_crystals_of_places(scanner.modules, around, gaps_around),
        ring_of_place=_crystals_of_places(scanner.module_rings, along, gaps_along)[gaps_along:],
    )


def _files(path: Path, head: bytes) -> tuple[Path, InterfileHeader] | None:
    """The list and its header, if the path is one of them."""
    if is_header(head) and b"petlink" in head.lower():
        header = InterfileHeader(path)
        # A header is often renamed with its list, and then still gives the old name.
        beside = [path.with_suffix(suffix) for suffix in ("", *_SUFFIXES) if path.with_suffix(suffix) != path]
        places = [*beside, *header.data_files()]
        return next((place for place in places if place.is_file()), places[-1]), header
    if path.suffix.lower() not in _SUFFIXES:
        return None
    headers = [path.with_name(f"{path.name}.hdr"), path.with_suffix(".hdr")]
    for place in headers:
        if place.is_file():
            return path, InterfileHeader(place)
    raise InputError(f"{path}: PETLINK needs its header to be understood; put it beside the list as {headers[0].name}")


def _settings(header: InterfileHeader, preset: str | None) -> dict[str, Any]:
    """What the header says of the scanner and its energy window."""
    settings: dict[str, Any] = {"coincide.unmeasured": ["energy", "time"]}
    if preset:
        settings["scanner"] = preset
    keys = [f"%energy window {edge} level (keV) [1]" for edge in ("lower", "upper")]
    if all(map(header.has, keys)):
        settings["coincide.energy_window_kev"] = [header.first(key) for key in keys]
    return settings


def probe_petlink(path: Path, head: bytes, config: Config, scratch: Path) -> ListSource | None:
    """Describe a file that is named .l or .bf, or whose header is given."""
    files = _files(path, head)
    if files is None:
        return None
    path, header = files
    if (bits := _whole(header, "%LM event and tag words format (bits)")) != 8 * _WORD_BYTES:
        raise InputError(f"{header.path}: its words have {bits} bits, and only {_NAME} can be read; have it converted")
    if (span := _whole(header, "%axial compression")) != 1:
        raise _refuse_binned(header, f"the planes are merged with a span of {span}")
    preset = _SYSTEMS.get(header.first("originating system", default=""))
    scanner = config.scanner or (Scanner(**SCANNERS[preset]) if preset else None)
    if scanner is None or scanner.lut:
        raise ConfigError(f"{header.path}: it is not from an mMR, so describe its ring of modules under `scanner`")

    sinogram = _sinogram_of(header, scanner)
    tick_s = 1 / MS_PER_S
    centre_mm = load_crystals(scanner).centre_mm
    first_byte = _whole(header, "data offset in bytes", "0")
    file = TaggedFile(path.absolute(), _NAME, _WORD_BYTES, tick_s, partial(_decoded, sinogram), centre_mm, first_byte)
    warnings = [f"{path}: its TOF bins are not read, so its images have no TOF"] if sinogram.tof_bins > 1 else []
    bed_moves = header.first("horizontal bed translation", default="stepped").lower() != "stepped"
    doubts = [f"{path}: its bed moved, but is taken to stand still; scan one position at a time"] if bed_moves else []
    settings = _settings(header, preset)
    return ListSource(path, _NAME, file.tables, file.word_count(), Keys(tick_s), settings, warnings, doubts)
