"""The commented configs that the package carries."""

from pathlib import Path

from mplor_cli.config.loader import PathLike
from mplor_cli.events import Summary
from mplor_cli.io.atomic import Outputs
from mplor_cli.pipeline.options import Options


def configs_folder() -> Path:
    """Inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def init(folder: PathLike = ".", *, options: Options | None = None) -> Summary:
    """Write the paper's set-ups and the other example configs into `folder`."""
    copies = {Path(folder) / source.name: source for source in sorted(configs_folder().glob("*.yaml"))}
    with Outputs(copies, (options or Options()).force) as outputs:
        for path, source in copies.items():
            outputs.stage(path).write_bytes(source.read_bytes())
    return {"files": [str(path) for path in copies]}
