"""Compiled kernels and their cache."""

import os
import subprocess
import sys

import pytest
from support import SAMPLE, mplor


def test_a_damaged_kernel_cache_is_passed_over(tmp_path):
    environment = os.environ | {"MPLOR_CACHE": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    assert mplor("blur", SAMPLE, "-o", "a.root", env=environment).returncode == 0
    entries = list((tmp_path / "cache").rglob("*.nb?"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"")
    assert mplor("blur", SAMPLE, "-o", "b.root", env=environment).returncode == 0


#: What a later numba might do to each private part that mplor uses.
CHANGES = {
    "none": "",
    "no option": "numba_internals.importlib = SimpleNamespace(import_module=lambda name: SimpleNamespace())",
    "no module": "numba_internals.importlib = SimpleNamespace(import_module=lambda name: __import__('gone'))",
    "no cache": "ease = numba_internals.ease_cache; numba_internals.ease_cache = lambda kernel: ease(object())",
}
KERNELS = """
import numpy as np
from types import SimpleNamespace
from mplor_cli.base import numba_internals
{change}
from mplor_cli.base import jit

@jit.pasted_kernel
def first(values):
    return values[0]

@jit.tight_kernel
def total(values):
    return first(values) + values[1]

print(total(np.array([1.0, 2.0])), sum(total.stats.cache_hits.values()), numba_internals.uncounted())
"""


def twice(program, tmp_path):
    (tmp_path / "kernels.py").write_text(program)
    environment = os.environ | {"MPLOR_CACHE": str(tmp_path / "cache")}
    return [subprocess.check_output([sys.executable, "kernels.py"], env=environment, text=True) for _ in range(2)]


@pytest.mark.parametrize("name", CHANGES)
def test_kernels_compile_and_are_cached_without_them(name, tmp_path):
    cold, warm = twice(KERNELS.format(change=CHANGES[name]), tmp_path)
    assert cold.startswith("3.0 0") and warm.startswith("3.0 1")
    assert "_nrt" not in warm or name in ("none", "no cache")


PROJECTIONS = """
import hashlib
import numpy as np
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import events_of, lor_rows
from mplor_cli.tomography.projector import Projector

random, projector = np.random.default_rng(0), Projector(Grid((25, 25, 20), 4.0), 50.0, 15.0)
lors = lor_rows(*random.uniform(-150, 150, (2, 3000, 3)), random.normal(0, 0.1, 3000))
events, image = events_of(lors[:, None], np.ones(3000), np.arange(3000)), projector.zeros()
projector.back(events, image)
print(image.any(), hashlib.sha256(image.tobytes() + projector.forward(events, image).tobytes()).hexdigest())
"""


def test_new_and_cached_projectors_agree_to_the_last_bit(tmp_path):
    """The scatter simulation draws from an image, so one other digit there gives it other noise."""
    cold, warm = twice(PROJECTIONS, tmp_path)
    assert cold.startswith("True") and cold == warm
