"""The progress bar."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from mplor_cli.running.options import Options

tqdm.monitor_interval = 0  # no background thread, which forked workers would inherit half-made


def _is_watched() -> bool:
    """A terminal or Jupyter. A bar of text needs no widgets there."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def progress_bar(
    options: Options, label: str, total: float | None, unit: str, items: Iterable[Any] | None = None
) -> Any:
    """A bar to update, or with `items` one that counts them as it gives them."""
    shown = options.progress and _is_watched()
    return tqdm(
        items, desc=label, total=total, unit=f" {unit}", unit_scale=(total or 0) > 999, disable=not shown, leave=False
    )
