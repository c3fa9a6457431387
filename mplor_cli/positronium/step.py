"""lifetime."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import open_singles
from mplor_cli.events.singles.resolutions import warn_about_assumed
from mplor_cli.events.steps import planned
from mplor_cli.events.stream import stream
from mplor_cli.images.checks.object_checks import check_place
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
from mplor_cli.positronium.physics.spectrum import NOT_FLAT, Axis, Result, Spectrum, analyse, misfit_sigmas
from mplor_cli.positronium.regions import RegionSpectra, mixing_of, regions_of, simulated_mixing, spectra_of
from mplor_cli.positronium.scan import LifetimeScan
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.setup.config.schema import Config, Reconstruct
from mplor_cli.tomography.grid import Grid

WHOLE = "all"
_IMAGES = [f"{name}{kind}.nii.gz" for name in ("mean_delay", "ortho_lifetime") for kind in ("", "_error")]
#: They sum to `singles`.
_COUNTS = (
    "annihilation_photons", "gammas", "singles_of_other_energies", "singles_invalid", "singles_outside_energy_window",
    "singles_merged", "singles_masked", "lone",
)  # fmt: skip
_MOST_MISFIT_SIGMAS = 5.0  # no false alarm even among hundreds of regions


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
        regions = regions_of(job.config)
        given = job.config
        lean = given.model_copy(update={"input": given.input.model_copy(update={"keep": "none"})})
        singles = open_singles(job, lean, outputs.scratch, workers, groups=True, blurs=blur)
        plan, record = planned(job, singles, outputs.scratch, blur, groups=True, assigns=True)
        settled = plan.config
        label = str(job.paths[0]) + (f" and {len(job.paths) - 1} more" if job.paths[1:] else "")
        _check(settled)
        warn_about_assumed(given, settled.resolution, record.resolution_applied)
        pieces = stream(
            singles, replace(plan, finder=DelayFinder(CandidateRules.of(settled))), record, workers, job.options
        )
        scan = LifetimeScan(pieces, settled, record, Resources(outputs.scratch, workers, job.options), label)
        spectra, results, no_scatter_because = _measured(scan, settled, regions, label)
        grid = Grid.covering(scan.fov, settled.reconstruct.voxel_mm)
        maps = maps_of(scan, grid, results[WHOLE])
        record.config["reconstruct"] |= dict.fromkeys(Reconstruct.AUTOMATIC, "auto")  # it takes neither from the config
        for name, image in zip(_IMAGES, (image for one in maps for image in one[:2]), strict=True):
            write_image(outputs.stage(folder / name), image, grid, replace(record, kind="image"), "ps")
        summary = _summary(record, results, regions) | {"no_scatter_because": no_scatter_because}
        summary["images"] = [str(folder / name) for name in _IMAGES]
        report = page(scan.axis, spectra, results, maps, grid, summary)
        return report.write(folder, outputs, replace(record, kind="report"))


def _check(config: Config) -> None:
    config.need_one_emitter("lifetime", "give the higher line's as `isotope`, with lifetime.gamma_energy_window_kev")
    isotope = config.need_gamma_emitter()
    rules = CandidateRules.of(config)
    axis = Axis.of(config.lifetime, config.resolution.time_sigma_ps)
    if rules.pair_kev[1] < 511:
        raise ConfigError("lifetime.gamma_energy_window_kev takes in the annihilation peak; start it above 511 keV")
    if min(axis.sideband_end_ps - axis.time_ps[0], axis.time_ps[-1] - axis.core_ps[1]) < 3000:
        raise ConfigError(f"at a resolution of {config.resolution} the peak fills lifetime.window_ns; raise that")
    if np.prod(Grid.covering(config.fov, config.reconstruct.voxel_mm).shape, dtype=float) > MOST_VOXELS:
        raise ConfigError(f"reconstruct.voxel_mm gives more than {MOST_VOXELS:,} voxels, the limit; use larger ones")
    if isotope.main_line_kev - 511 < 2.2 * energy_sigma_kev(511.0, config.resolution):
        warn(
            f"{isotope.name}'s gamma is too near 511 keV for this energy resolution, so photons swap roles and the "
            "delays read short; keep only its higher lines with lifetime.gamma_energy_window_kev"
        )


def _measured(
    scan: LifetimeScan, config: Config, regions: RegionSpectra, label: str
) -> tuple[dict[str, Spectrum], dict[str, Result], str | None]:
    """Each region's spectrum and values, then the whole object's; and why scatter is not allowed for, if it is not."""
    mixing = mixing_of(scan.placed(regions.labels, regions.size, scan.in_core()), scan.axis, regions)
    simulated = simulated_mixing(scan, config, regions, mixing.events.sum())
    biases_ps = np.zeros(regions.size + 1)
    if not isinstance(simulated, str):
        mixing = simulated
        biases_ps = simulated.mean_delays_ps()
    elif regions.names and config.reconstruct.scatter:
        warn(
            f"{label}: going on without allowing for scatter, since {simulated}, so the regions will look more alike "
            "than they are; give `scanner` and reconstruct.attenuation, or set reconstruct.scatter: false"
        )
    if regions.names and scan.field:
        check_place(Preview(scan.grid, scan.activity * scan.sensitivity), scan.field.described, label)
    found = spectra_of(scan.placed(regions.labels, regions.size), scan.axis, mixing.unmixing()[1:])
    spectra = dict(zip([*regions.names, WHOLE], found, strict=True))
    results = {}
    for (name, spectrum), bias_ps in zip(spectra.items(), biases_ps[1:].tolist(), strict=True):
        result = analyse(scan.axis, spectrum)
        results[name] = result._replace(
            mean_ps=result.mean_ps and result.mean_ps._replace(value=result.mean_ps.value - bias_ps)
        )
        if (
            result.ortho
            and (name != WHOLE or not regions.names)
            and misfit_sigmas(scan.axis, spectrum, result.ortho) > _MOST_MISFIT_SIGMAS
        ):
            warn(
                f"{label}: in the region {name}, one slow exponential does not describe the delays, so its lifetime is "
                "a blend; look at its residuals, and check lifetime.direct_ps or split the region"
            )
    if results[WHOLE].reason == NOT_FLAT:  # a small region may not show it
        results = {name: Result(result.events, reason=NOT_FLAT) for name, result in results.items()}
    if all(results[name].mean_ps is None for name in regions.names or [WHOLE]):
        outside = "no region holds enough of the events; check where lifetime.regions lies, and images.frame"
        warn(f"{label}: no delay can be measured, since {outside if results[WHOLE].mean_ps else results[WHOLE].reason}")
    return spectra, results, simulated if isinstance(simulated, str) else None


def _values(result: Result) -> Summary:
    values: Summary = {"events": max(round(result.events.value), 0)}
    for name, estimate in (
        ("mean_delay", result.mean_ps),
        ("ortho_lifetime", result.ortho and result.ortho.lifetime_ps),
    ):
        values |= {f"{name}_ps": estimate and estimate.value, f"{name}_error_ps": estimate and estimate.error}
    values["ortho_fraction"] = result.ortho and result.ortho.events.value / result.events.value
    return values | ({"no_lifetime_because": result.reason} if result.reason else {})


def _summary(record: Record, results: dict[str, Result], regions: RegionSpectra) -> Summary:
    summary: Summary = {
        name: record.counts[name] for name in ("singles", *_COUNTS) if name not in _COUNTS[-2:] or record.counts[name]
    }
    summary["regions"] = {name: _values(results[name]) for name in regions.names or [WHOLE]}
    return summary | ({"whole_object": _values(results[WHOLE])} if regions.names else {})
