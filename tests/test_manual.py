"""The manual and its examples agree with the product."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from support import ROOT, SAMPLES

import mplor_cli
from mplor_cli.setup.values import Section


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "config.md").read_text()
    for name, field in mplor_cli.Config.model_fields.items():
        keys = type(field.default).model_fields if isinstance(field.default, Section) else []
        assert [key for key in (name, *keys) if f"`{key}`" not in manual] == []


def test_the_example_script_chains_the_four_steps():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = [
        "bash",
        ROOT / "docs/examples/four_steps.sh",
        ROOT / "configs/na22-point.yaml",
        "out put",
        SAMPLES / "na22_x50_z0.root",
    ]
    printed = subprocess.run(script, env=environment, capture_output=True, text=True, check=True).stdout
    assert re.search(r"accuracy +9[789]\.\d\d%", printed)
    assert "paper accuracy" in printed
    assert (
        Path("out put/listmode.lm").stat().st_size
        == 40 * json.loads(Path("out put/report/summary.json").read_text())["assigned"]
    )
