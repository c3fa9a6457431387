"""Checks that list-mode files are fit to be imaged under a config."""

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.tables import (
    COINCIDENCES,
    DELAYED,
    MULTIPLICITY,
    POSITION,
    Table,
    hits_of,
    in_time_order,
    per_photon,
    rows,
    vectors,
)
from mplor_cli.base.units import KEV_PER_MEV
from mplor_cli.events.assignment.assigner import LOR_WEIGHTS
from mplor_cli.events.assignment.methods import Candidates, assign_lors
from mplor_cli.events.assignment.own_method import OwnMethod, own_method_of
from mplor_cli.events.coincidences import randoms
from mplor_cli.events.singles.resolutions import warn_about_assumed
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import config_from_record
from mplor_cli.physics.crystals import MOST_FAR_SHARE, most_outside_mm
from mplor_cli.physics.geometry import GAMMA
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.detector import simulated_window_kev

#: The image's FOV may be this many times as wide or as long as the one that chose the LORs, with no warning.
_MOST_FOV_FACTOR = 1.05
#: An energy is outside the detector's window if it is more than this many sigma, and 1 keV, beyond an edge.
_OUTSIDE_SIGMAS = 4
#: This share of the energies may be outside with no warning. The blur alone puts next to none there.
_MOST_OUTSIDE_SHARE = 0.005
#: A loss to pile-up below this share biases an image by less than a percent, whatever the policy for multiples.
_LEAST_PILE_UP = 0.01
#: A user's function is run again on this many of a file's triples.
_REPEATED_TRIPLES = 2000
#: Two weights of a LOR are the same within this. Another machine may round otherwise.
_SAME_WEIGHT = 0.01
#: Rounding may also tip a few triples over one of the function's thresholds, so this share of them may change.
_MOST_CHANGED_SHARE = 0.005


def settled_config(file: ScanFiles, given: Config) -> Config:
    """The config that the file is imaged under, with warnings if that is not the one that chose its LORs."""
    config = file.config(given)
    made_with = Fov(**file.info.config["fov"])
    is_wider = any(getattr(config.fov, key) > _MOST_FOV_FACTOR * getattr(made_with, key) for key in Fov.AUTOMATIC)
    if file.info.kind == "listmode" and is_wider:
        warn(
            f"{file.path}: its LORs were chosen within a smaller FOV ({made_with}) than the image's ({config.fov}), so "
            "activity outside that has been lost or given wrong LORs; set this fov in `run` or `assign`, and do that "
            "again"
        )
    warn_about_assumed(config, config.resolution, file.info.resolution_applied)
    return config


def recorded_method(file: ScanFiles, given: Config) -> OwnMethod | None:
    """The user's function that chose a file's LORs, or None if one of mplor's methods did.

    The calibration must treat its simulated triples in the same way. So the user's own config must name the function,
    and it must still do to the file's triples what it did then.
    """
    config = config_from_record(Config(), file.info)
    if config.assign.family != "own":
        return None
    name = config.assign.method
    method = own_method_of(given.assign)
    if method is None:
        raise ConfigError(
            f"{file.path}: its LORs were chosen by the function {name}, which the calibration must run too. mplor "
            "runs no code because a file names it; if you trust it, name it in assign.method"
        )
    cure = "give the function as it was then, or assign again"
    if method.digest != (file.info.model or {}).get("digest"):
        raise ConfigError(
            f"{file.path}: its LORs were chosen by {name}, whose source differs from {method.name}; {cure}"
        )
    triples = file.first_rows(_REPEATED_TRIPLES)
    if _changed_share(triples, config, method) > _MOST_CHANGED_SHARE:
        raise ConfigError(
            f"{file.path}: {method.name} no longer gives the weights that it gave these triples, so it draws random "
            f"numbers, depends on the other triples in a call, or reads a file that has changed; {cure}"
        )
    return method


def _changed_share(listmode: Table, config: Config, method: OwnMethod) -> float:
    """The share of some accepted triples whose LORs get other weights if the method is run on them again."""
    triples = in_time_order(listmode)
    # Which photon came first is lost for two of equal time, and a function may go by that.
    are_ordered = (np.diff(per_photon(triples, "time")) > 0).all(axis=1)
    if not are_ordered.any():
        return 0.0
    result = assign_lors(Candidates(hits_of(triples), config), config.assign, method)
    assert result.scores.posterior is not None
    weights = np.sort(result.scores.posterior, axis=1)
    recorded_weights = np.sort(np.stack([listmode[name] for name in LOR_WEIGHTS], axis=1), axis=1)
    has_changed = np.abs(weights - recorded_weights).max(axis=1) > _SAME_WEIGHT
    has_changed |= per_photon(triples, "time")[np.arange(rows(triples)), GAMMA[result.choice]] != listmode["time3"]
    return float(has_changed[are_ordered].mean())


def check_one_scan(triples: ScanFiles, doubles: ScanFiles) -> None:
    """Refuse triples and doubles that are not from the same scan, or whose singles were skimmed."""
    names = ("singles", "doubles", "triples")
    same_counts = all(triples.info.counts[name] == doubles.info.counts[name] for name in names)
    if not same_counts or triples.info.acquisitions != doubles.info.acquisitions:
        raise InputError(
            f"{doubles.path}: not from the same scan as {triples.path}; write both in one run, with --doubles"
        )
    if triples.info.skimmed:
        raise InputError(
            f"{doubles.path}: the input was skimmed, so most of its doubles are gone; run on all the singles"
        )


def check_not_empty(file: ScanFiles, config: Config) -> None:
    """Refuse a file with too few events for an image."""
    events = file.rows(COINCIDENCES)
    subsets = config.reconstruct.subsets
    if not events:
        kind = "triples" if file.info.kind == "listmode" else "doubles"
        raise InputError(
            f"{file.path}: holds no {kind}, so there is nothing to image; `mplor inspect` shows its counts, and "
            "`reconstruct` images the triples or the doubles alone"
        )
    if events < subsets:
        raise InputError(
            f"{file.path}: {events} events cannot fill {subsets} subsets; give more, or lower reconstruct.subsets"
        )


def _check_rows(file: ScanFiles) -> None:
    """Refuse a file whose rows are not those that its record counts. The scale rests on those counts and their time."""
    counts = file.info.counts
    if file.info.kind == "listmode":
        rejected = sum(count for name, count in counts.items() if name.startswith("rejected_"))
        recorded = {COINCIDENCES: counts["triples"] - rejected, DELAYED: counts["assigned_delayed_triples"]}
    else:
        doubles = counts["doubles"] + counts["doubles_from_multiples"]
        recorded = {COINCIDENCES: doubles, DELAYED: counts["delayed_doubles"]}
    for tree, count in recorded.items():
        if tree in file.dtypes and file.rows(tree) != count:
            raise InputError(
                f"{file.path}: its tree {tree} has {file.rows(tree):,} rows, but its record counts {count:,}, so "
                "rows were cut or added and the activities would be wrong; make it again with `mplor run`, and select "
                "events with the config's cuts or reconstruct.frames_s"
            )


def check_file(file: ScanFiles, config: Config) -> None:
    """Check a file against its record, and its first events against the scanner and the energy window."""
    _check_rows(file)
    first_rows = file.first_rows()
    _check_scanner(file, first_rows, config)
    _warn_if_outside_window(file, first_rows, config)
    _warn_if_multiples_unmarked(file, first_rows)


def _check_scanner(file: ScanFiles, first_rows: Table, config: Config) -> None:
    """Refuse a file whose hits do not lie in the crystals of the config's scanner."""
    if config.scanner is None:
        return
    hit_mm = vectors(first_rows, POSITION, 1)
    distance_mm = load_crystals(config.scanner).locate(hit_mm)[1]
    far = np.count_nonzero(distance_mm > most_outside_mm(config.resolution))
    if far > MOST_FAR_SHARE * len(hit_mm):
        raise InputError(
            f"{file.path}: {far:,} of its first {len(hit_mm):,} hits lie far from every crystal of "
            f"{config.scanner.name}, so it is the wrong scanner; "
            "describe the one that made the data under `scanner`"
        )


def _warn_if_outside_window(file: ScanFiles, first_rows: Table, config: Config) -> None:
    """Warn if the file has energies outside the window that the normalisation is simulated with."""
    low_kev, high_kev = simulated_window_kev(config)
    energy_kev = first_rows["energy1"] * KEV_PER_MEV
    below_kev = _OUTSIDE_SIGMAS * energy_sigma_kev(low_kev, config.resolution) + 1
    above_kev = _OUTSIDE_SIGMAS * energy_sigma_kev(high_kev, config.resolution) + 1
    outside = np.count_nonzero((energy_kev < low_kev - below_kev) | (energy_kev > high_kev + above_kev))
    if outside > _MOST_OUTSIDE_SHARE * len(energy_kev) and not config.reconstruct.normalization:
        warn(
            f"{file.path}: its energies run from {energy_kev.min():.0f} to {energy_kev.max():.0f} keV, but the "
            f"normalisation assumes a detector window of {low_kev:g} to {high_kev:g} keV, so the image's scale and "
            "flatness are wrong; give the window that the data were recorded with in simulate.energy_window_kev"
        )


def _warn_if_multiples_unmarked(file: ScanFiles, first_rows: Table) -> None:
    """Warn if doubles that were taken from larger groups cannot be left out, at a rate at which that matters."""
    counts = file.info.counts
    is_unmarked = file.info.kind == "doubles" and counts["doubles_from_multiples"] and MULTIPLICITY not in first_rows
    if is_unmarked and randoms.pile_up_factor(counts, photons=3) > 1 + _LEAST_PILE_UP:
        warn(
            f"{file.path}: an earlier release did not mark the doubles that it took from larger groups, so their "
            "randoms stay in and the image reads high; make the file again from the singles"
        )
