"""Rates on one core: the simulation, and each assignment method beside the paper's."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mplor_cli

ONE_CORE = mplor_cli.Options(jobs=1, force=True)


def rate(step: Callable[[], dict], unit: str) -> float:
    """Per second of CPU, with reading and writing, on the second call."""
    step()
    start = time.process_time()
    return step()[unit] / (time.process_time() - start)


def config(**overrides: object) -> mplor_cli.Config:
    return mplor_cli.load_config(overrides={"isotope": "Na-22"} | overrides)


def main(folder: Path) -> None:
    singles, grouped, listmode = (folder / f"{name}.root" for name in ("singles", "grouped", "listmode"))
    scans = {"heterogeneity": {"seconds": 0.5}, "point": {"seconds": 1500}}
    for phantom, scan in scans.items():
        simulate = partial(mplor_cli.simulate, singles, config(phantom=phantom, simulate=scan), options=ONE_CORE)
        print(f"simulate, {phantom:<14}{rate(simulate, 'decays'):12,.0f} decays a second")
    mplor_cli.blur(singles, folder / "blurred.root", config(input={"keep": "none"}))
    mplor_cli.coincide(folder / "blurred.root", grouped)
    rates = {}
    model = folder / "model.json"
    mplor_cli.assign(grouped, listmode, config(assign={"method": "physical"}), save_model=model)
    methods = {
        "mle": {},
        "physical": {"method": "physical"},
        "saved model": {"method": "physical", "model": str(model)},
    }
    for method, settings in methods.items():
        assign = partial(mplor_cli.assign, grouped, listmode, config(assign=settings), options=ONE_CORE)
        rates[method] = rate(assign, "triples")
        print(f"assign, {method:<16}{rates[method]:12,.0f} triples a second, {rates[method] / rates['mle']:.2f} of mle")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
