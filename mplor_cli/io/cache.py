"""Arrays that are slow to compute, kept between runs."""

import contextlib
import os
import tempfile
from collections.abc import Callable

import numpy as np

from mplor_cli.base.digests import code_digest, digest_of
from mplor_cli.base.jit import cache_folder


def cached(compute: Callable[[], np.ndarray], module: str, *settings: object) -> np.ndarray:
    """The array from an earlier run with the same settings and the same code behind `module`, or else a new one.

    `settings` must hold everything else that it depends on. A cache that fails is passed over.
    """
    folder = cache_folder()
    if folder is None:
        return compute()
    path = folder / "normalization" / f"{digest_of(code_digest(module), settings)}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(path))
    values = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            np.save(file, values)
        os.replace(file.name, path)
    return values
