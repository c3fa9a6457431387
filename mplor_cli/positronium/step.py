"""The step `lifetime`, from files of singles to the regions' delays, their images and a report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import open_singles
from mplor_cli.events.singles.resolutions import warn_about_assumed
from mplor_cli.events.steps import planned
from mplor_cli.events.stream import stream
from mplor_cli.images.checks.object_checks import check_object_position
from mplor_cli.images.data.preview import Preview
from mplor_cli.images.field import MOST_VOXELS
from mplor_cli.images.resources import Resources
from mplor_cli.io.record import Record
from mplor_cli.io.report.page import DATA, PAGE
from mplor_cli.io.volumes import write_image
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.positronium.finder import DelayFinder
from mplor_cli.positronium.maps import maps_of
from mplor_cli.positronium.physics.candidates import CandidateRules
from mplor_cli.positronium.physics.spectrum import (
    NOT_FLAT,
    DelayAxis,
    Estimate,
    Result,
    Spectrum,
    analyse,
    misfit_sigmas,
)
from mplor_cli.positronium.regions import (
    LifetimeRegions,
    mixing_of,
    read_regions,
    regions_in,
    simulated_mixing,
    spectra_of,
)
from mplor_cli.positronium.scan import LifetimeScan
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.setup.config.reconstruct import Reconstruct
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.grid import Grid

#: The name under which the whole object stands among the regions.
WHOLE = "all"
_IMAGES = ("mean_delay.nii.gz", "mean_delay_error.nii.gz", "ortho_lifetime.nii.gz", "ortho_lifetime_error.nii.gz")
#: The counts of singles that the summary always has.
_COUNTS = (
    "annihilation_photons", "gammas", "singles_of_other_energies", "singles_invalid", "singles_outside_energy_window",
    "singles_merged",
)  # fmt: skip
#: Those that it has only if they are not zero. The two lists together sum to `singles`.
_RARE_COUNTS = ("singles_masked", "lone")
#: A tail that lies further from its fit gets a warning. That gives no false alarm even among hundreds of regions.
_MOST_MISFIT_SIGMAS = 5.0
#: The window must leave this much for the sideband before the peak, and for the tail after it.
_LEAST_ROOM_PS = 3000
#: A gamma's line gets a warning if it lies fewer of the annihilation peak's sigmas above that peak.
_LEAST_LINE_SIGMAS = 2.2


class _Delays(NamedTuple):
    """The measured delays, by the name of each region and then under WHOLE."""

    spectra: dict[str, Spectrum]
    results: dict[str, Result]
    no_scatter_because: str | None  # the reason why scatter is not allowed for, if it is not


@heeds_strict
def lifetime(
    inputs: Inputs, output: PathLike, config: ConfigLike = None, *, blur: bool = True, options: Options | None = None
) -> Summary:
    """Measure the delay from the prompt gamma to the annihilation, in regions and as images.

    Args:
        inputs: Files of singles: a path, a pattern such as `"jobs/*.root"`, or a list of them.
        output: The folder for the images of the mean delay and the ortho-positronium lifetime, and for the report.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        blur: False if the singles are blurred already, or measured.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.positronium.page import page

    job = Invocation("lifetime", inputs, config, options)
    folder = Path(output)
    with job.working([folder / name for name in (*_IMAGES, DATA, PAGE)]) as (outputs, workers):
        segmentation = read_regions(job.config)
        given = job.config
        no_extra_columns = given.model_copy(update={"input": given.input.model_copy(update={"keep": "none"})})
        singles = open_singles(job, no_extra_columns, outputs.scratch, workers, groups=True, blurs=blur)
        plan, record = planned(job, singles, outputs.scratch, blur, groups=True, assigns=True)
        settled = plan.config
        label = _label(job.paths)
        _check(settled)
        warn_about_assumed(given, settled.resolution, record.resolution_applied)

        finder = DelayFinder(CandidateRules.of(settled))
        pieces = stream(singles, replace(plan, finder=finder), record, workers, job.options)
        scan = LifetimeScan(pieces, settled, record, Resources(outputs.scratch, workers, job.options), label)
        grid = Grid.covering(scan.fov, settled.reconstruct.voxel_mm)
        regions = regions_in(segmentation, scan, grid, settled)
        spectra, results, no_scatter_because = _measure_delays(scan, settled, regions, label)
        maps = maps_of(scan, grid, results[WHOLE])

        # This step takes none of these settings from the config.
        record.config["reconstruct"] |= dict.fromkeys(Reconstruct.AUTOMATIC, "auto")
        mean_map, lifetime_map = maps
        images = (mean_map.values, mean_map.errors, lifetime_map.values, lifetime_map.errors)
        for name, image in zip(_IMAGES, images, strict=True):
            write_image(outputs.stage(folder / name), image, grid, replace(record, kind="image"), "ps")
        summary = _summary(record, results, regions) | {"no_scatter_because": no_scatter_because}
        summary["images"] = [str(folder / name) for name in _IMAGES]
        report = page(scan.axis, spectra, results, maps, grid, summary)
        return report.write(folder, outputs, replace(record, kind="report"))


def _label(paths: Sequence[Path]) -> str:
    """How messages name the input files."""
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])


def _check(config: Config) -> None:
    """Refuse a config with which no delay can be measured, and warn if the gamma is hard to tell from the pair."""
    config.need_one_emitter("lifetime", "give the higher line's as `isotope`, with lifetime.gamma_energy_window_kev")
    if not config.has_tof:
        raise ConfigError("lifetime measures times within an event; give resolution.time_fwhm_ps, and not none")
    isotope = config.need_gamma_emitter()
    _, pair_ceiling_kev = CandidateRules.of(config).pair_kev
    axis = DelayAxis.of(config.lifetime, config.resolution.time_sigma_ps)
    if pair_ceiling_kev < ANNIHILATION_KEV:
        raise ConfigError("lifetime.gamma_energy_window_kev takes in the annihilation peak; start it above 511 keV")
    _, core_end_ps = axis.core_ps
    sideband_ps = axis.sideband_end_ps - axis.time_ps[0]
    tail_ps = axis.time_ps[-1] - core_end_ps
    if min(sideband_ps, tail_ps) < _LEAST_ROOM_PS:
        raise ConfigError(f"at a resolution of {config.resolution} the peak fills lifetime.window_ns; raise that")
    if np.prod(Grid.covering(config.fov, config.reconstruct.voxel_mm).shape, dtype=float) > MOST_VOXELS:
        raise ConfigError(f"reconstruct.voxel_mm gives more than {MOST_VOXELS:,} voxels, the limit; use larger ones")
    peak_sigma_kev = energy_sigma_kev(ANNIHILATION_KEV, config.resolution)
    if isotope.main_line_kev - ANNIHILATION_KEV < _LEAST_LINE_SIGMAS * peak_sigma_kev:
        warn(
            f"{isotope.name}'s gamma is too near 511 keV for this energy resolution, so photons swap roles and the "
            "delays read short; keep only its higher lines with lifetime.gamma_energy_window_kev"
        )


def _measure_delays(scan: LifetimeScan, config: Config, regions: LifetimeRegions, label: str) -> _Delays:
    """Unmix the spectra of the regions and of the whole object, and analyse each."""
    mixing = mixing_of(scan.placed(regions.labels, regions.size, scan.in_core()), scan.axis, regions)
    biases_ps = np.zeros(regions.size + 1)
    no_scatter_because = None
    simulated = simulated_mixing(scan, config, regions, mixing.events.sum())
    if isinstance(simulated, str):
        no_scatter_because = simulated
        if regions.names and config.reconstruct.scatter:
            warn(
                f"{label}: going on without allowing for scatter, since {simulated}, so the regions will look more "
                "alike than they are; give `scanner` and reconstruct.attenuation, or set reconstruct.scatter: false"
            )
    else:
        mixing = simulated
        biases_ps = simulated.mean_delays_ps()
    if regions.names and scan.field:
        check_object_position(Preview(scan.grid, scan.activity * scan.sensitivity), scan.field.described_object, label)

    # Region 0, which is all that has no label, is left out from here on.
    unmixed = spectra_of(scan.placed(regions.labels, regions.size), scan.axis, mixing.unmixing()[1:])
    spectra = dict(zip([*regions.names, WHOLE], unmixed, strict=True))
    results = _analysed(scan.axis, spectra, biases_ps[1:].tolist(), _reported(regions), label)
    return _Delays(spectra, results, no_scatter_because)


def _reported(regions: LifetimeRegions) -> list[str]:
    """The names of the regions. If there are none, the whole object stands in for them."""
    return regions.names if regions.names else [WHOLE]


def _analysed(
    axis: DelayAxis, spectra: dict[str, Spectrum], biases_ps: Sequence[float], reported: Sequence[str], label: str
) -> dict[str, Result]:
    """Each spectrum's values, with its bias taken off the mean. It warns if the `reported` ones are poor or missing."""
    results = {}
    for (name, spectrum), bias_ps in zip(spectra.items(), biases_ps, strict=True):
        result = analyse(axis, spectrum)
        if result.mean_ps is not None:
            result = result._replace(mean_ps=result.mean_ps._replace(value=result.mean_ps.value - bias_ps))
        results[name] = result
        if result.ortho and name in reported and misfit_sigmas(axis, spectrum, result.ortho) > _MOST_MISFIT_SIGMAS:
            warn(
                f"{label}: in the region {name}, one slow exponential does not describe the delays, so its lifetime is "
                "a blend; look at its residuals, and check lifetime.direct_ps or split the region"
            )
    if results[WHOLE].reason == NOT_FLAT:  # a small region may not show it
        results = {name: Result(result.events, reason=NOT_FLAT) for name, result in results.items()}
    if all(results[name].mean_ps is None for name in reported):
        reason = results[WHOLE].reason
        if results[WHOLE].mean_ps is not None:
            reason = "no region holds enough of the events; check where lifetime.regions lies, and images.frame"
        warn(f"{label}: no delay can be measured, since {reason}")
    return results


def _value_and_error(name: str, estimate_ps: Estimate | None) -> Summary:
    """The summary's two entries for one time. Both are None if it could not be measured."""
    if estimate_ps is None:
        return {f"{name}_ps": None, f"{name}_error_ps": None}
    return {f"{name}_ps": estimate_ps.value, f"{name}_error_ps": estimate_ps.error}


def _values(result: Result) -> Summary:
    """One region's values, for the summary."""
    ortho = result.ortho
    values: Summary = {"events": max(round(result.events.value), 0)}
    values |= _value_and_error("mean_delay", result.mean_ps)
    values |= _value_and_error("ortho_lifetime", ortho.lifetime_ps if ortho else None)
    values["ortho_fraction"] = ortho.events.value / result.events.value if ortho else None
    if result.reason:
        values["no_lifetime_because"] = result.reason
    return values


def _summary(record: Record, results: dict[str, Result], regions: LifetimeRegions) -> Summary:
    """The counts of the singles, and the values of the regions and of the whole object."""
    summary: Summary = {name: record.counts[name] for name in ("singles", *_COUNTS)}
    summary |= {name: record.counts[name] for name in _RARE_COUNTS if record.counts[name]}
    summary["regions"] = {label: _values(results[label]) for label in _reported(regions)}
    for label, name in regions.organs.items():
        summary["regions"][label] = {"name": name} | summary["regions"][label]
    if regions.names:
        summary["whole_object"] = _values(results[WHOLE])
    return summary
