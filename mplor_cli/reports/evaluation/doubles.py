"""The true, scattered and random shares of list-mode doubles, by the simulation's truth."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, Summary
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product
from mplor_cli.io.report.page import Report
from mplor_cli.reports.evaluation.pooling import FilePool


def doubles_summary(job: Invocation, paths: Sequence[Path]) -> tuple[Summary, FilePool]:
    """Count each kind of double in some files. Returns the figures that `evaluate` gives, and the files' pool."""

    def counted(source: Product) -> Counter[str]:
        settings = job.config.evaluate
        names = source.tree(COINCIDENCES).dtypes
        accuracy.check_truth(names, settings, str(source.path))
        accuracy.check_event_ids(names, str(source.path))
        counts = np.zeros(len(accuracy.EVENT_KINDS), np.int64)
        for _, table in job.pieces_of(source, (COINCIDENCES,)):
            counts += np.bincount(accuracy.event_kinds(table, settings), minlength=len(counts))
        return Counter(dict(zip(accuracy.EVENT_KINDS, counts.tolist(), strict=True)))

    pool = FilePool.of(job, paths, "doubles", counted)
    counts = pool.total
    doubles = sum(counts.values())
    summary = {
        "doubles": doubles,
        "doubles_fractions": {kind: accuracy.share(counts[kind], doubles) for kind in accuracy.EVENT_KINDS},
        "doubles_error_fractions": {kind: accuracy.share_error(counts[kind], doubles) for kind in accuracy.EVENT_KINDS},
    }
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
    report.table("doubles", "The doubles", text, rows)
