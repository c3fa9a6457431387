"""The `init` step: write commented configs to start from."""

from pathlib import Path

from mplor_cli.base.errors import warn
from mplor_cli.base.paths import Inputs, PathLike, expand
from mplor_cli.base.tables import Summary
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs, temporary_scratch
from mplor_cli.setup.config.loader import ConfigLike, as_config
from mplor_cli.setup.config.schema import Config

SCAN_CONFIG = "scan.yaml"


def configs_folder() -> Path:
    """The folder of example configs. It is inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parents[2]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


@heeds_strict
def init(
    folder: PathLike = ".", *, inputs: Inputs = (), config: ConfigLike = None, options: Options | None = None
) -> Summary:
    """Write the example configs, or with `inputs` a `scan.yaml` that suits those files.

    Args:
        folder: Where to write them.
        inputs: Files of singles or of coincidences: a path, a pattern such as `"jobs/*.root"`, or a list of them.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
            It can say how the singles are to be read, and give the isotope or the scanner.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    force = (options or Options()).force
    if paths := expand(inputs):
        return _from_files(paths, Path(folder) / SCAN_CONFIG, as_config(config), force)
    copies = {Path(folder) / source.name: source for source in sorted(configs_folder().glob("*.yaml"))}
    with Outputs(copies, force) as outputs:
        for path, source in copies.items():
            outputs.stage(path).write_bytes(source.read_bytes())
    return {"files": [str(path) for path in copies]}


def _from_files(paths: list[Path], path: Path, config: Config, force: bool) -> Summary:
    """Write the config that suits these files to `path`, and give the warnings that a run with it would."""
    from mplor_cli.events.lists.formats.choice import list_in
    from mplor_cli.events.lists.reading import open_lists, sampled_paths
    from mplor_cli.reports.first_config.from_list import config_for_list
    from mplor_cli.reports.first_config.from_singles import config_for_singles

    with Outputs([path], force, paths) as outputs, temporary_scratch() as scratch:
        if source := list_in(paths[0], config, scratch):
            sources = open_lists(sampled_paths(paths), source, config, scratch)
            text, summary, problems = config_for_list(sources, config, scratch)
        else:
            text, summary, problems = config_for_singles(paths, config, scratch)
        warn(*problems)
        outputs.stage(path).write_text(text, encoding="utf-8")
    return summary | {"files": [str(path)]}
