"""Format a command's summary as lines of text for people."""

import math
from collections.abc import Iterator
from typing import Any

_MOST_DECIMALS = 6


def labelled(label: str, value: object) -> str:
    """One line of a summary, with the values in a column."""
    return f"{label:<31} {value}"


def rounded(value: float | None, digits: int) -> str:
    """A figure to this many significant digits, with no exponent and at most six decimals."""
    if value is None:
        return "unknown"
    decimals = 0
    if value:
        exponent = math.floor(math.log10(abs(value)))
        decimals = min(max(digits - 1 - exponent, 0), _MOST_DECIMALS)
    return f"{value:,.{decimals}f}"


def _shown(key: str, value: Any, parent: str) -> str:
    """One value as text. Its key, and the key of the mapping that holds it, decide whether it is a percentage."""
    if value is None:
        return "none" if key == "decay_corrected_to_s" else "unknown"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if key.startswith("accuracy") or key.endswith("_fraction") or parent.endswith("_fractions"):
            return f"{value:.2%}"
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"
    if isinstance(value, list):
        return ", ".join(_shown(key, item, parent) for item in value) or "none"
    if isinstance(value, dict):
        items = ", ".join(f"{name} {_shown(name, item, key)}" for name, item in value.items())
        return f"({items})"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _with_error(mean: float | None, error: float | None) -> str:
    """A value and its error as "mean +/- error", both rounded to the error's second digit."""
    if mean is None or not error:
        return _shown("mean", mean, "")
    decimals = min(max(1 - math.floor(math.log10(error)), 0), _MOST_DECIMALS)
    return f"{mean:,.{decimals}f} +/- {error:,.{decimals}f}"


def with_errors(values: Any, errors: Any) -> str:
    """A value with its error or, for lists, each frame's in a row."""
    if not isinstance(values, list):
        return _with_error(values, errors)
    return "; ".join(map(_with_error, values, errors))


def _region_line(region: dict[str, Any]) -> str:
    """A region's name, its levels, its volume and total, and its share of any dose."""
    fitted = with_errors(region["fitted"], region["fitted_error"])
    means = with_errors(region["mean"], region["error"])
    line = f"fitted {fitted}, mean {means} (in {_shown('', region['volume_ml'], '')} mL)"
    for key, unit in (("total_bq", "Bq in all"), ("percent_id_per_ml", "%ID/mL"), ("suv", "SUV")):
        if region.get(key) is not None:
            line += f", {with_errors(region[key], region[f'{key}_error'])} {unit}"
    return f"{region['name']}: {line}" if region.get("name") else line


def _in_one_line(part: dict[str, Any]) -> str | None:
    """The one-line form of a region's levels, or of a found value beside the config's. Other mappings have none."""
    if part.keys() >= {"fitted", "fitted_error", "mean", "error", "volume_ml"}:
        return _region_line(part)
    if part.keys() == {"config", "found"}:
        stated = _shown("config", part["config"], "")
        found = _shown("found", part["found"], "")
        return found if found == stated else f"{found} (the config has {stated})"
    return None


def _is_left_out(key: str, value: Any) -> bool:
    """Whether an entry says nothing: it is empty, a reason for nothing, or one of the counts that are usually zero."""
    if value in ([], {}):
        return True
    if value is None:
        return key.endswith("_because")
    return bool(value == 0) and (key.startswith("singles_") or key == "doubles_from_multiples")


def _file_lines(files: list[Any]) -> Iterator[str]:
    """The lines for a summary's `files`. Each is one input's own summary, or the path of a file that was written."""
    for file in files:
        if isinstance(file, dict):
            yield from lines(file)
            yield ""
        else:
            yield f"wrote {file}"


def lines(summary: dict[str, Any], parent: str = "", indent: str = "") -> Iterator[str]:
    """A summary as labelled lines, with nested mappings indented. `parent` is the key of a nested one.

    Empty entries are left out, and so are the ways of dropping singles that dropped none.
    """
    for key, value in summary.items():
        if _is_left_out(key, value):
            continue
        label = f"{indent}{key.replace('_', ' ')}"
        if isinstance(value, dict):
            line = _in_one_line(value)
            if line:
                yield labelled(label, line)
            else:
                yield label
                yield from lines(value, key, indent + "  ")
        elif key == "files" and isinstance(value, list):
            yield from _file_lines(value)
        elif key == "frames" and isinstance(value, list):
            for number, frame in enumerate(value, start=1):
                without_brackets = _shown(key, frame, parent)[1:-1]
                yield labelled(f"{indent}frame {number}", without_brackets)
        elif key in ("problems", "notes", "doubts"):
            singular = label.removesuffix("s")
            for message in value:
                yield labelled(singular, message)
        else:
            yield labelled(label, _shown(key, value, parent))
