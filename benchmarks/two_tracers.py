"""Unmix several simulated scans of a phantom, and give each figure of merit with its error.

The singles go straight into the pipeline, and never to disk. The list-mode stays in the folder, 1.3 GB for 1e9 decays,
so a second call only unmixes.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import mplor_cli
from mplor_cli.base.tables import MEASURED
from mplor_cli.events.fov import with_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.steps import ListModeFiles, singles_stream
from mplor_cli.io.volumes import read_image
from mplor_cli.simulation.step import scan_for, simulated_singles


def scan(config: mplor_cli.Config, triples: Path, doubles: Path, options: mplor_cli.Options) -> None:
    """As `simulate` and then `run`. The pipeline sees no truth."""
    job = Invocation("run", [], with_fov(config), options)
    files = ListModeFiles(job, triples, doubles)
    with job.working(files.paths) as (outputs, workers):
        singles = simulated_singles(scan_for(job.config))
        singles = replace(singles, columns={name: singles.columns[name] for name in MEASURED})
        pieces, record = singles_stream(job, singles, outputs, workers, True, True, True)
        slim = (
            piece._replace(table={name: column for name, column in piece.table.items() if "unblurred" not in name})
            for piece in pieces
        )
        files.write(slim, record, outputs)


def unmixed(config: mplor_cli.Config, folder: Path, options: mplor_cli.Options) -> dict[str, Any]:
    """Write `folder/images`, from a new scan unless the folder holds one. Returns the summary."""
    triples = folder / "listmode.root"
    doubles = folder / "doubles.root"
    if not (triples.exists() and doubles.exists()):
        scan(config, triples, doubles, options)
    return mplor_cli.unmix(triples, folder / "images", config, doubles=doubles, options=options)


def radial_profiles(config: mplor_cli.Config, name: str, path: Path) -> dict[str, float]:
    """A tracer's mean over its truth in each quarter of its hot spheres' radii, but the last."""
    image = read_image(path, config.images)
    found = {}
    truth = config.phantom.concentration(image.centres_mm(), image.record.job["tracer"])
    for number, roi in enumerate(config.phantom.rois, start=1):
        quarter = np.linalg.norm(image.centres_mm() - roi.centre_mm, axis=-1) // (roi.radius_mm / 4)
        for shell in (one for one in range(3) if (quarter == one).any() and truth[quarter < 3].min() > 1):
            level = truth[quarter == shell].mean() * config.simulate.background_bq_per_ml
            found[f"{name} ROI {number} / {shell + 1}"] = image.values[quarter == shell].mean() / level
    return found


def figures(config: mplor_cli.Config, folder: Path, options: mplor_cli.Options) -> dict[str, float]:
    summary = unmixed(config, folder, options)
    found = {"triples": summary["triples"]["events"]}
    for name in (config.need_gamma_emitter().name, config.pure_isotope.name):
        found[f"{name} background"] = summary[name]["background_mean"] / config.simulate.background_bq_per_ml
        found |= {f"{name} {figure}": value for figure, value in summary[name]["merit"].items()}
        found |= radial_profiles(config, name, Path(summary[name]["image"]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    scans = []
    for seed in given.seeds:
        config = mplor_cli.load_config(given.config, overrides=[*given.set, f"seed={seed}"])
        scans.append(figures(config, given.folder / f"seed_{seed}", mplor_cli.Options(force=True, jobs=given.jobs)))
        print(f"seed {seed}:", ", ".join(f"{name} {value:.3f}" for name, value in scans[-1].items()), flush=True)
    for name in scans[0] if len(scans) > 1 else ():
        values = [one[name] for one in scans]
        print(f"{name:<20}{np.mean(values):12.3f} +- {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}")


if __name__ == "__main__":
    main()
