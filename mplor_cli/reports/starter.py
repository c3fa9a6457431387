"""The commented configs that the package carries."""

from pathlib import Path

from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs


def configs_folder() -> Path:
    """Inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


@heeds_strict
def init(folder: PathLike = ".", *, options: Options | None = None) -> Summary:
    """Write the paper's set-ups and the other example configs into `folder`."""
    copies = {Path(folder) / source.name: source for source in sorted(configs_folder().glob("*.yaml"))}
    with Outputs(copies, (options or Options()).force) as outputs:
        for path, source in copies.items():
            outputs.stage(path).write_bytes(source.read_bytes())
    return {"files": [str(path) for path in copies]}
