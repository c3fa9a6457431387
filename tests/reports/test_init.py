"""The configs that `init` writes."""

from pathlib import Path

from support import ROOT

import mplor_cli


def test_init_writes_configs_that_load_and_shows_the_true_defaults():
    paths = mplor_cli.init("configs")["files"]
    assert sorted(Path(path).name for path in paths) == sorted(path.name for path in (ROOT / "configs").iterdir())
    configs = {Path(path).name: mplor_cli.load_config(path) for path in paths}
    assert configs["mplor.yaml"].model_dump() == mplor_cli.load_config().model_dump()
