"""Compiled kernels and their cache."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading

import numba
import pytest
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import typeof_impl
from support import ROOT

from mplor_cli.simulation.physics import photons, sampling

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


def output(tmp_path):
    environment = os.environ | {"MPLOR_CACHE": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    return subprocess.check_output([sys.executable, "kernels.py"], env=environment, text=True)


def twice(program, tmp_path):
    (tmp_path / "kernels.py").write_text(program)
    return output(tmp_path), output(tmp_path)


@pytest.mark.slow
def test_a_damaged_kernel_cache_is_passed_over(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS.format(change=""))
    output(tmp_path)
    for entry in (tmp_path / "cache").rglob("*.nb?"):
        entry.write_bytes(b"")
    assert output(tmp_path).startswith("3.0 0")  # compiled again


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.slow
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


@pytest.mark.slow
def test_new_and_cached_projectors_agree_to_the_last_bit(tmp_path):
    """The scatter simulation draws from an image, so one other digit there gives it other noise."""
    cold, warm = twice(PROJECTIONS, tmp_path)
    assert cold.startswith("True") and cold == warm


def test_a_kernel_does_not_read_numbas_types_while_another_thread_may_add_to_them():
    """Loading or compiling a kernel registers types, and holds the compiler's lock while it does."""

    class Probe:
        pass

    read = threading.Event()
    typeof_impl.register(Probe)(lambda value, context: read.set())
    for kernel in (photons.listed, sampling.exponential):
        read.clear()
        thread = threading.Thread(target=call_in_vain, args=(kernel, [Probe()] * kernel.py_func.__code__.co_argcount))
        with global_compiler_lock:
            thread.start()
            assert not read.wait(0.2)
        thread.join()
        assert read.is_set()


def call_in_vain(kernel, arguments):
    with contextlib.suppress(numba.TypingError):
        kernel(*arguments)


def test_a_changed_calculation_never_meets_an_old_entry(tmp_path):
    """The change is two imports away from the module that fills the cache."""
    shutil.copytree(ROOT / "mplor_cli", "mplor_cli", ignore=shutil.ignore_patterns("__pycache__"))
    program = "import numpy, sys; from mplor_cli.io.cache import cached; "
    program += "print(cached(lambda: numpy.array(sys.argv[1]), 'mplor_cli.images.corrections.normalization'))"

    def value(new):
        environment = os.environ | {"MPLOR_CACHE": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", program, new], env=environment, text=True).strip()

    assert (value("first"), value("second")) == ("first", "first")
    with open("mplor_cli/simulation/physics/transport.py", "a") as source:
        source.write("CRYSTAL_CUT_KEV = f32(50)\n")
    assert value("third") == "third"


@pytest.mark.slow
def test_jobs_on_different_processors_keep_apart_in_numbas_own_folder(tmp_path):
    """A stand-in gives the processor's name."""
    change = "import sys, llvmlite.binding\nfrom mplor_cli.base import jit\njit.llvmlite = SimpleNamespace(binding="
    change += "SimpleNamespace(**vars(llvmlite.binding) | {'get_host_cpu_name': lambda: sys.argv[1]}))"
    (tmp_path / "kernels.py").write_text(KERNELS.format(change=change))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    printed = [
        subprocess.check_output([sys.executable, "kernels.py", name], env=environment, text=True).split()[1]
        for name in ("one", "other", "one")
    ]
    assert printed == ["0", "0", "1"]  # the cache's hits
    assert len({path.parent for path in (tmp_path / "numba").rglob("*.nbi")}) == 2
