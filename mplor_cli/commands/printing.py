"""A summary as lines for people."""

import math
from collections.abc import Iterator
from typing import Any


def labelled(label: str, value: object) -> str:
    """One line of a summary, with the values in a column."""
    return f"{label:<31} {value}"


def rounded(value: float | None, digits: int) -> str:
    """A figure to this many significant digits, with no exponent."""
    if value is None:
        return "unknown"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{min(decimals, 6)}f}"


def _shown(key: str, value: Any, parent: str) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "none" if key == "decay_corrected_to_s" else "unknown"}[value]
    if isinstance(value, float) and (
        key.startswith("accuracy") or key.endswith("_fraction") or parent.endswith("_fractions")
    ):
        return f"{value:.2%}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.5g}"
    if isinstance(value, list):
        return ", ".join(_shown(key, item, parent) for item in value) or "none"
    if isinstance(value, dict):
        return "(" + ", ".join(f"{name} {_shown(name, item, key)}" for name, item in value.items()) + ")"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _with_error(mean: float | None, error: float | None) -> str:
    """To the error's second digit."""
    if mean is None or not error:
        return _shown("mean", mean, "")
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{mean:,.{decimals}f} +/- {error:,.{decimals}f}"


def _with_errors(values: Any, errors: Any) -> str:
    """A value, or those of the frames in a row."""
    if not isinstance(values, list):
        return _with_error(values, errors)
    return "; ".join(map(_with_error, values, errors))


def _in_one_line(part: dict[str, Any]) -> str | None:
    """A region, with its frames in a row, or a value that was found beside the config's."""
    if part.keys() == {"fitted", "fitted_error", "mean", "error", "volume_ml"}:
        fitted = _with_errors(part["fitted"], part["fitted_error"])
        means = _with_errors(part["mean"], part["error"])
        return f"fitted {fitted}, mean {means} (in {_shown('', part['volume_ml'], '')} mL)"
    if part.keys() == {"config", "found"}:
        stated, found = (_shown(key, part[key], "") for key in ("config", "found"))
        return found if found == stated else f"{found} (the config has {stated})"
    return None


def lines(summary: dict[str, Any], parent: str = "", indent: str = "") -> Iterator[str]:
    """A summary for people. Ways of dropping singles that dropped none are left out."""
    for key, value in summary.items():
        label = f"{indent}{key.replace('_', ' ')}"
        if (
            value in ([], {})
            or (value is None and key.endswith("_because"))
            or (value == 0 and (key.startswith("singles_") or key == "doubles_from_multiples"))
        ):
            continue
        if isinstance(value, dict) and (line := _in_one_line(value)):
            yield labelled(label, line)
        elif isinstance(value, dict):
            yield label
            yield from lines(value, key, indent + "  ")
        elif key == "files" and isinstance(value, list):
            for item in value:
                yield from [*lines(item), ""] if isinstance(item, dict) else [f"wrote {item}"]
        elif key == "frames" and isinstance(value, list):
            for number, frame in enumerate(value, start=1):
                yield labelled(f"{indent}frame {number}", _shown(key, frame, parent)[1:-1])
        elif key in ("problems", "notes", "doubts"):
            yield from (labelled(label[:-1], message) for message in value)
        else:
            yield labelled(label, _shown(key, value, parent))
