"""Take random studies through `init --from`, `run` and `unmix`, and hold each tracer's verdict against its error.

The exit status is 1 if a target is missed. Each study's folder keeps its config, its images and their report.
"""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
from draws import Study, drawn, drawn_list, length_of
from scans import MAP, SCAN, total_bq, write_scan

from mplor_cli.running.cores import allowed_cores

#: The targets. A total is good within the first error, wrong beyond the second, and beyond doubt within the third.
GOOD = 0.08
WRONG = 0.12
BEYOND_DOUBT = 0.05
LEAST_GOOD_SHARE = 0.9
MOST_FALSE_ALARMS_SHARE = 0.1


class Tracer(NamedTuple):
    name: str
    error: float  # of its total activity, relative
    doubts: list[str]


class Outcome(NamedTuple):
    study: Study
    scale: str  # or why there are no images
    tracers: list[Tracer]
    seconds: float

    @property
    def is_good(self) -> bool:
        is_checked = self.scale in ("confirmed", "fitted", "calibrated")
        return is_checked and all(abs(one.error) <= GOOD for one in self.tracers)


def _mplor(folder: Path, *arguments: str) -> dict[str, Any]:
    """Run one command as a user would, and return its summary."""
    command = [sys.executable, "-m", "mplor_cli", *arguments, "--json", "--force", "--jobs", "1"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    (folder / f"{arguments[0]}.log").write_text(done.stderr)
    if done.returncode:
        raise RuntimeError(f"{arguments[0]} failed: {done.stderr.strip().splitlines()[-1]}")
    summary: dict[str, Any] = json.loads(done.stdout)
    return summary


def _typed(study: Study) -> list[str]:
    """The flags that a user has to give `init`: the resolution, and what a list cannot show."""
    keys: dict[str, Any] = {f"resolution.{key}": value for key, value in study.resolution.items()}
    if study.list_is_full is not None:  # Zr-89 shows only in the lone singles
        keys["pure_isotope"] = study.isotopes[1]
    if study.list_is_full is False:
        keys["isotope"] = study.isotopes[0]
        keys |= {"resolution.time_fwhm_ps": "none", "coincide.energy_window_kev": list(map(float, study.window_kev))}
    return [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]


def _unmixed(folder: Path, config: Path, blur_flags: list[str], *flags: str) -> dict[str, Any]:
    """Run the folder's scan under a config, and return the summary of `unmix` with its map and further flags."""
    lists = "listmode.root", "--doubles", "doubles.root", "-c", str(config)
    _mplor(folder, "run", SCAN, "-o", *lists, *blur_flags)
    return _mplor(folder, "unmix", *lists, "-o", "images", "--set", f"reconstruct.attenuation={MAP}", *flags)


def _calibration_flags(source: Study, folder: Path, config: Path) -> list[str]:
    """Scan and image a source of known activity. Returns the flags that give its detector to another scan."""
    folder.mkdir(exist_ok=True)
    truth = write_scan(source, folder)
    activities_bq = [total_bq(source, image, truth.affine) for image in truth.bq_per_ml]
    known = json.dumps(dict(zip(source.isotopes, activities_bq, strict=True)))
    _unmixed(folder, config, [], "--set", f"reconstruct.known_activity_bq={known}")
    return ["-c", str(folder / "images" / "detector.yaml")]


def outcome_of(study: Study, source: Study | None, out: Path, keep: bool) -> Outcome:
    """Take a study through the three commands. A list's scale comes from the scan of its known `source`."""
    folder = out / study.name
    start_s = time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    truth = write_scan(study, folder)
    config = folder / "scan.yaml"
    try:
        found = _mplor(folder, "init", ".", "--from", SCAN, *_typed(study))
        flags = _calibration_flags(source, folder / "source", config) if source else []
        summary = _unmixed(folder, config, ["--no-blur"] * found["needs_no_blur"], *flags)
    except RuntimeError as error:
        return Outcome(study, str(error), [], time.monotonic() - start_s)
    finally:
        for path in () if keep else folder.glob("**/*.root"):
            if path.name in (SCAN, "listmode.root", "doubles.root"):
                path.unlink()
    names = [name for name, part in summary.items() if isinstance(part, dict) and "verdict" in part]
    tracers = []
    for name in names:
        error = float("inf")  # a tracer that was not in the scan
        if name in study.isotopes:
            image = nibabel.load(folder / summary[name]["image"])
            true_bq = total_bq(study, truth.bq_per_ml[study.isotopes.index(name)], truth.affine)
            error = total_bq(study, image.get_fdata(), image.affine) / true_bq - 1
        tracers.append(Tracer(name, error, summary[name]["doubts"]))
    return Outcome(study, summary["detector"]["scale"], tracers, time.monotonic() - start_s)


def described(outcome: Outcome) -> str:
    """One study's line, and below it each doubt."""
    study = outcome.study
    scanner = outcome.study.scanner
    ring = f"{scanner['inner_radius_mm']:3.0f} x {length_of(scanner):3.0f} mm"
    crystals = f"{scanner['material']:>4} {scanner['crystal_mm'][2]:4.1f} mm"
    tracers = "  ".join(
        f"{one.name:>5} {one.error:+6.1%} {'doubtful' if one.doubts else 'sound   '}" for one in outcome.tracers
    )
    body = "fits" if study.fits else "long"
    line = f"{study.name:>8}  {ring}  {crystals}  {body}  {outcome.scale:<12} {tracers}  {outcome.seconds:4.0f} s"
    doubts = dict.fromkeys(doubt for one in outcome.tracers for doubt in one.doubts)
    return "\n".join([line, *(f"{'':10}{doubt}" for doubt in doubts)])


def targets(outcomes: list[Outcome]) -> list[tuple[str, bool]]:
    """Each target's figure in words, and whether it is met."""
    fitting = [one for one in outcomes if one.study.fits]
    good = sum(one.is_good for one in fitting)
    tracers = [tracer for one in outcomes for tracer in one.tracers]
    false_alarms = sum(bool(one.doubts) and abs(one.error) <= BEYOND_DOUBT for one in tracers)
    results = [
        (
            f"{good} of {len(fitting)} bodies that fit have a checked scale, with every total within {GOOD:.0%}",
            good >= LEAST_GOOD_SHARE * len(fitting),
        ),
        (
            f"{false_alarms} of {len(tracers)} tracers are doubtful though within {BEYOND_DOUBT:.0%}",
            false_alarms <= max(MOST_FALSE_ALARMS_SHARE * len(tracers), 1),  # one shows no share of a few
        ),
    ]
    for fits, bodies in ((True, "bodies that fit"), (False, "long bodies")):
        own = [tracer for one in outcomes if one.study.fits == fits for tracer in one.tracers]
        wrong = sum(not one.doubts and abs(one.error) > WRONG for one in own)
        results.append((f"{wrong} of {len(own)} tracers in {bodies} are sound and over {WRONG:.0%} off", not wrong))
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for the studies")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--studies", type=int, default=24)
    parser.add_argument("--lists", type=int, default=2, help="further studies whose scanners keep only coincidences")
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="just these studies of singles, from 1")
    parser.add_argument("--small", action="store_true", help="small rings and few counts, which are quick")
    parser.add_argument("--keep", action="store_true", help="keep the singles and the list-mode too")
    given = parser.parse_args()
    list_numbers = () if given.only else range(1, given.lists + 1)
    with_sources: list[tuple[Study, Study | None]] = [drawn_list(given.seed, n, given.small) for n in list_numbers]
    with_sources += [(drawn(given.seed, n, given.small), None) for n in given.only or range(1, given.studies + 1)]
    outcomes = []
    with ProcessPoolExecutor(allowed_cores()) as pool:
        for outcome in pool.map(
            partial(outcome_of, out=given.out.absolute(), keep=given.keep), *zip(*with_sources, strict=True)
        ):
            print(described(outcome), flush=True)
            outcomes.append(outcome)
    results = targets(outcomes)
    print(*(f"{'met' if is_met else 'MISSED':>8}  {figure}" for figure, is_met in results), sep="\n")
    return 0 if all(is_met for _, is_met in results) else 1


if __name__ == "__main__":
    sys.exit(main())
