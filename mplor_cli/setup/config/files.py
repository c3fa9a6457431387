"""The `input`, `images` and `output` sections: how the user's files are read, and how mplor's are written."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mplor_cli.setup.values import Count, Length, Point, Positive, Section, Whole, Word, as_list, thrice


def _branches_to_keep(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word not in ("all", "truth", "none"):
        raise ValueError("expected all, truth, none, or a list of branches")
    return word


def _tree_names(value: Any) -> Any:
    names = as_list(value)
    all_text = all(isinstance(name, str) for name in names)
    if not all_text or len(set(names)) < len(names) or value in ([], ()):
        raise ValueError("expected a tree's name, or a list of different names")
    return value


def _column_name(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _frame_name(value: Any) -> Any:
    return str(value).strip().lower().replace("centered", "centred").replace("gate ", "gate")


def _attenuation_unit(value: Any) -> Any:
    unit = str(value).replace(" ", "").lower()
    return "g/mL" if unit in ("g/ml", "g/cm3", "g/cm^3", "g/cc") else unit.replace("hu", "HU")


def _label_names(value: Any) -> Any:
    """Write each label as mplor does, so that 01 and 1 are the same. A path stays as it is."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, dict) or not all(isinstance(name, str) for name in value.values()):
        raise ValueError("expected a file's path, or a mapping such as {1: liver, 2: heart}")
    names = {}
    for label, name in value.items():
        if not re.fullmatch(r"(\d+:)?\d+", str(label).strip()):
            raise ValueError(f"{str(label)[:20]!r} is no label; write the number first, as in {{1: liver}}")
        names[":".join(str(int(part)) for part in str(label).split(":"))] = name
    return names


class Units(Section):
    """The units of the input's columns, where the user states them."""

    time: Annotated[Literal["s", "ms", "us", "ns", "ps"] | None, Word] = None
    energy: Annotated[Literal["mev", "kev", "ev"] | None, Word] = None
    position: Annotated[Literal["m", "cm", "mm"] | None, Word] = None


class Input(Section):
    """The `input` section: how the files of singles are read and combined."""

    combine: Annotated[Literal["separate", "sequence", "interleave"], Word] = "separate"
    chunk_rows: Count = 1_000_000
    keep: Annotated[Literal["all", "truth", "none"] | tuple[str, ...], BeforeValidator(_branches_to_keep)] = "all"
    tree: Annotated[tuple[str, ...] | str | None, BeforeValidator(_tree_names)] = None
    axis: Annotated[Literal["x", "y", "z"], Word] = "z"
    centre_mm: Point = (0.0, 0.0, 0.0)  # the scanner's, once `axis` has been made z
    columns: dict[str, Annotated[str, BeforeValidator(_column_name)]] = Field(default_factory=dict)
    units: Units = Units()
    channels: str | None = None
    calibration: str | None = None

    @property
    def trees(self) -> tuple[str, ...]:
        """The names under `tree`, as a tuple. It is empty if none was given."""
        if self.tree is None:
            return ()
        return (self.tree,) if isinstance(self.tree, str) else self.tree


class Images(Section):
    """The `images` section: how the user's images are read."""

    frame: Annotated[Literal["scanner", "lps", "centred", "gate9", "gate10"], BeforeValidator(_frame_name)] = "scanner"
    centre_mm: Point | None = None
    shift_mm: Point = (0.0, 0.0, 0.0)
    voxel_mm: Annotated[tuple[Length, Length, Length], BeforeValidator(thrice)] | None = None
    attenuation_unit: Annotated[
        Literal["1/cm", "1/mm", "1/pixel", "g/mL", "HU"], BeforeValidator(_attenuation_unit)
    ] = "1/cm"
    materials: str | None = None
    material_database: str | None = None
    #: The number of the DICOM series to read, if the folder has several.
    series: Whole | None = None
    #: What the labels of regions were drawn on.
    labels_on: Annotated[Literal["auto", "map", "image", "header"], Word] = "auto"
    #: Each label's name, or the path of a table of them.
    label_names: Annotated[dict[str, str] | str | None, BeforeValidator(_label_names)] = None


class Output(Section):
    """The `output` section: how ROOT files are written, and the size of the reports' figures."""

    compression: Annotated[Literal["zstd", "zlib", "none"], Word] = "zstd"
    #: The width of one of a journal's columns, which small figures take.
    column_width_mm: Annotated[Positive, Field(ge=60, le=500)] = 86.0
    #: The width of its page, which the other figures take.
    page_width_mm: Annotated[Positive, Field(ge=120, le=500)] = 178.0
    font_size_pt: Annotated[Positive, Field(ge=4, le=16)] = 7.0
