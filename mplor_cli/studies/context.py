"""Where a study's singles come from: the user's files, or the simulation."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from mplor_cli.base.errors import ConfigError, listed, warn
from mplor_cli.base.tables import Piece
from mplor_cli.events.checks.catalogue import ASSIGNING, run_checks
from mplor_cli.events.checks.sample import sample_of_singles
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import Singles, open_singles
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.steps import planned
from mplor_cli.events.stream import stream
from mplor_cli.io.products import config_from_record
from mplor_cli.io.record import Record
from mplor_cli.running.outputs import Outputs
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.assign import Assign
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.isotopes import Isotope, tabulated
from mplor_cli.simulation.step import scan_for, simulated_singles

#: A word that may be an isotope's name, such as na22, i-124 or tc94m.
_ISOTOPE_NAME = re.compile(r"(?<![a-z])[a-z]{1,2}-?\d{2,3}m?(?![a-z\d])")


def _emitter_named_in(path: Path) -> Isotope | None:
    """The first gamma emitter that a file's name holds, if any."""
    for word in _ISOTOPE_NAME.findall(path.stem.lower()):
        try:
            if tabulated(word).lines:
                return tabulated(word)
        except ValueError:
            continue
    return None


def is_physical(method: str) -> bool:
    """Whether one of a study's methods is `physical`, with any prior."""
    return method in ("physical", "physical-self")


def method_settings(settings: Assign, method: str) -> Assign:
    """The config's `assign` under another method, without the keys that this one cannot take.

    A study's `physical-self` is the method `physical` with the prior `self`.
    """
    update: dict[str, object] = {"method": "physical" if is_physical(method) else method}
    if not is_physical(method):
        update |= {"model": None, "min_true_probability": None, "prior": "uniform"}
    if method == "physical-self":
        update["prior"] = "self"
    if method == "benchmark":
        update["min_posterior"] = None
    return settings.model_copy(update=update)


@dataclass(frozen=True)
class Context:
    """What every study is given: its job, its outputs and workers, and the record and the folder of its report."""

    job: Invocation
    outputs: Outputs
    workers: Workers
    record: Record
    folder: Path

    @property
    def config(self) -> Config:
        """The user's config."""
        return self.job.config

    def by_isotope(self) -> list[tuple[Config, list[Path]]]:
        """A config for each isotope, and its files; none if the study simulates.

        `isotope` decides if it is set. Otherwise each file's name must hold one of `study.isotopes`.
        """
        config = self.config
        if config.isotope is None and config.study.isotopes:
            isotopes = list(config.study.isotopes)
        else:
            isotopes = [config.need_isotope()]
        files: dict[str, list[Path]] = {isotope.name: [] for isotope in isotopes}
        for path in self.job.paths:
            named = _emitter_named_in(path)
            if len(isotopes) == 1:
                name = isotopes[0].name
                if named is not None and named.name != name:
                    warn(f"{path}: its name says {named.name}, but it is taken as {name}")
            elif named is not None and named.name in files:
                name = named.name
            else:
                raise ConfigError(f"{path}: its name shows none of study.isotopes ({listed(files)}); set isotope")
            files[name].append(path)
        if self.job.paths:
            isotopes = [isotope for isotope in isotopes if files[isotope.name]]
        return [
            (with_overrides(config, {"isotope": isotope.model_dump()}), files[isotope.name]) for isotope in isotopes
        ]

    def planned(self, config: Config, paths: list[Path], blurs: bool) -> tuple[Singles, Plan, Record]:
        """Open and check these files or, with none, the scan that `config` describes.

        Returns the singles, the plan that groups them, and the record that their stream will fill.
        """
        job = Invocation("study", paths, config, replace(self.job.options, force=True))
        scratch = self.outputs.scratch
        if paths:
            singles = open_singles(job, job.config, scratch, self.workers, groups=True, blurs=blurs)
        else:
            singles = simulated_singles(scan_for(config))
        self.record.inputs += [entry for entry in singles.inputs if entry not in self.record.inputs]
        plan, record = planned(job, singles, scratch, blurs, groups=True)
        if paths:  # a study that does not blur here does so later
            sample = sample_of_singles(singles.parts, config_from_record(config, record), blurs=True)
            warn(*run_checks(sample, ASSIGNING).values())
        return singles, plan, record

    def coincidences(self, config: Config, paths: list[Path], blurs: bool) -> tuple[Iterator[Piece], Record]:
        """A stream of doubles and triples from these files, or with none from the scan that `config` describes.

        The record's counts are complete only once the stream has been read.
        """
        singles, plan, record = self.planned(config, paths, blurs)
        return stream(singles, plan, record, self.workers, self.job.options), record
