"""Check that a scan's working files will fit on the disks, before any work goes into them."""

import shutil
from collections.abc import Sequence

from mplor_cli.base.errors import MplorError, warn
from mplor_cli.base.tables import COINCIDENCES, rows
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.resources import Resources

#: An event in the workers' shares takes about so many bytes, by its number of photons. A triple may have several LORs.
_SHARE_BYTES = {2: 18, 3: 26}
#: A sampled row takes about so many, as a row and in the two stores of its events.
_SAMPLE_BYTES = 170
#: The rows from which the share that enters the images is judged.
_JUDGED_ROWS = 10_000


def _share_bytes(measurement: Measurement) -> float:
    """The size of a long class's shares. Rows outside the energy window take none."""
    prompts = measurement.rows[COINCIDENCES]
    if not prompts.is_long:
        return 0.0
    table = measurement.files.first_rows(_JUDGED_ROWS)
    selected_share = rows(measurement.packer.selected(table)) / rows(table)
    return _SHARE_BYTES[measurement.photons] * selected_share * prompts.count


def check_scratch_space(measurements: Sequence[Measurement], resources: Resources) -> None:
    """Refuse a scan that would fill this machine's scratch space, and warn if it would fill the workers' disks."""
    settings = measurements[0].config.reconstruct
    # A frame's shares are made while the whole scan's are kept, and so are those for imaging a known source again.
    copies = 2 if settings.frames_s or settings.known_activity_bq else 1
    shares_bytes = copies * sum(map(_share_bytes, measurements))
    sampled_rows = sum(tree.count * tree.share for measurement in measurements for tree in measurement.rows.values())
    needed_bytes = _SAMPLE_BYTES * sampled_rows
    workers = resources.workers
    if not workers.remote:
        needed_bytes += shares_bytes
    elif shares_bytes:
        from mplor_cli.running.holders import free_bytes

        free_on_workers = free_bytes(workers.connection())
        if free_on_workers < shares_bytes:  # more workers may yet come, so this is no error
            warn(
                f"the events take about {shares_bytes / 1e9:.3g} GB on the workers' own disks, and those that have "
                f"joined so far have {free_on_workers / 1e9:.3g} GB free; add workers, or give them a larger "
                "local directory",
                casts_doubt=False,
            )
    free_here = shutil.disk_usage(resources.scratch).free
    if free_here < needed_bytes:
        raise MplorError(
            f"{resources.scratch.parent}: the working files would take at least {needed_bytes / 1e9:.3g} GB, and "
            f"{free_here / 1e9:.3g} GB are free; free some there, or set MPLOR_SCRATCH to a folder on a larger disk"
        )
