"""The progress bar."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from mplor_cli.running.options import Options

tqdm.monitor_interval = 0  # no background thread, which forked workers would inherit half-made


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or to Jupyter, where a bar of text needs no widgets."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def progress_bar(
    options: Options, label: str, total: float | None, unit: str, items: Iterable[Any] | None = None
) -> Any:
    """A tqdm bar for the caller to update. With `items`, iterating over the bar gives them and counts them."""
    shown = options.progress and _is_watched()
    uses_prefixes = total is not None and total > 999  # as in 1.2M
    return tqdm(
        items, desc=label, total=total, unit=f" {unit}", unit_scale=uses_prefixes, disable=not shown, leave=False
    )
