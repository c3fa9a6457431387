"""The true, scattered and random shares of list-mode doubles, by the simulation's truth."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, Summary, Table, per_photon
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product
from mplor_cli.io.report.page import Report
from mplor_cli.reports.evaluation.pooling import FilePool
from mplor_cli.setup.config.assign import Evaluate

#: Further marks, which only some files can give.
_CAUSES = ("with_gamma", "compton_in_object")
#: An annihilation photon leaves no more than this.
_MOST_ANNIHILATION_MEV = 0.52


def _marks(doubles: Table, settings: Evaluate) -> dict[str, np.ndarray]:
    """The mask of each kind of double, and of those `_CAUSES` that the table shows. The latter are of one decay."""
    kinds = accuracy.event_kinds(doubles, settings)
    marks = {kind: kinds == index for index, kind in enumerate(accuracy.EVENT_KINDS)}
    if "unblurredEnergy1" in doubles:
        has_gamma = per_photon(doubles, "unblurredEnergy", 2).max(axis=1) > _MOST_ANNIHILATION_MEV
        marks["with_gamma"] = has_gamma & ~marks["random"]
    if "comptonPhantom1" in doubles:
        marks["compton_in_object"] = per_photon(doubles, "comptonPhantom", 2).any(axis=1) & ~marks["random"]
    return marks


def doubles_summary(job: Invocation, paths: Sequence[Path]) -> tuple[Summary, FilePool]:
    """Count each kind of double in some files. Returns the figures that `evaluate` gives, and the files' pool."""

    def counted(source: Product) -> Counter[str]:
        settings = job.config.evaluate
        names = source.tree(COINCIDENCES).dtypes
        accuracy.check_event_ids(names, str(source.path))
        accuracy.check_truth(names, settings, str(source.path))
        counts: Counter[str] = Counter()
        for _, table in job.pieces_of(source, (COINCIDENCES,)):
            accuracy.warn_if_no_point_source(table, settings, str(source.path))
            counts.update({name: int(marked.sum()) for name, marked in _marks(table, settings).items()})
        return counts

    pool = FilePool.of(job, paths, "doubles", counted)
    counts = pool.total
    doubles = sum(counts[kind] for kind in accuracy.EVENT_KINDS)
    summary = {
        "doubles": doubles,
        "doubles_fractions": {kind: accuracy.share(counts[kind], doubles) for kind in accuracy.EVENT_KINDS},
        "doubles_error_fractions": {kind: accuracy.share_error(counts[kind], doubles) for kind in accuracy.EVENT_KINDS},
    }
    for name in _CAUSES:
        if all(name in of_file for of_file in pool.counts.values()):
            summary[f"doubles_{name}_fraction"] = accuracy.share(counts[name], doubles)
    return summary, pool


def add_doubles(report: Report, summary: Summary, radius_mm: float) -> None:
    """Add the table of the doubles' kinds to a report."""
    rows = [
        {
            "kind": kind,
            "doubles": round(share * summary["doubles"]),
            "share_percent": 100 * share,
            "error_percent": 100 * summary["doubles_error_fractions"][kind],
        }
        for kind, share in summary["doubles_fractions"].items()
        if share is not None
    ]
    text = (
        f"A true double is of one decay, and its unblurred LOR passes within {radius_mm:g} mm of it. A scattered one's "
        "misses, since a photon scattered or is the prompt gamma. A random one is of two decays."
    )
    if share := summary.get("doubles_with_gamma_fraction"):
        text += f" At least {share:.1%} of the doubles hold their decay's prompt gamma."
    report.table("doubles", "The doubles", text, rows)
