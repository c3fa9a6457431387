"""How near does `physical` come to a strong classifier that was trained on the truth?

The first half of a scan's decays is blurred several times over, to train on. The second half is then assigned by the
classifier and by `physical`, with a flat prior and with a learnt one. It needs scikit-learn.

    python benchmarks/classifier.py SINGLES CONFIG FOLDER

FOLDER then holds `classifier.joblib`, and a copy of this file, whose `choose` serves as `assign.method`.
"""

import argparse
import functools
import shutil
from pathlib import Path

import joblib
import numpy as np
import uproot
from sklearn.ensemble import HistGradientBoostingClassifier

import mplor_cli

PAIRS = np.array([[1, 2], [0, 2], [0, 1]])  # for each photon as the gamma


def rows_of(position_mm, energy_kev, time_ps):
    """A row for each triple and each guess at its gamma: mplor's features, and where the LOR passes the axis."""
    features = mplor_cli.triple_features(position_mm, energy_kev, time_ps)
    first_mm = position_mm[:, PAIRS[:, 0]]
    step_mm = position_mm[:, PAIRS[:, 1]] - first_mm
    along = -(first_mm * step_mm)[..., :2].sum(axis=-1) / np.maximum((step_mm[..., :2] ** 2).sum(axis=-1), 1e-9)
    nearest_mm = first_mm + along[..., None] * step_mm
    columns = [
        *features.values(),
        *np.moveaxis(nearest_mm, -1, 0),
        np.abs(step_mm[..., 2]) / np.maximum(features["lor_length_mm"], 1e-9),
        np.abs(time_ps[:, PAIRS[:, 0]] - time_ps[:, PAIRS[:, 1]]),
        np.hypot(features["tof_x_mm"], features["tof_y_mm"]),
    ]
    return np.stack(columns, axis=-1).reshape(-1, len(columns))


@functools.cache
def trained():
    return joblib.load(Path(__file__).with_name("classifier.joblib"))


def choose(**triples):
    return trained().decision_function(rows_of(**triples)).reshape(-1, 3)


def write_halves(singles, folder):
    """Write the earlier and the later half of a file's decays, and return their paths."""
    with uproot.open(singles) as file:
        table = file["Singles"].arrays(library="np")
    is_later = table["eventID"] > np.median(table["eventID"])
    paths = folder / "earlier.root", folder / "later.root"
    for path, chosen in zip(paths, (~is_later, is_later), strict=True):
        with uproot.recreate(path, compression=None) as file:
            file.mktree("Singles", {name: values.dtype for name, values in table.items()})
            file["Singles"].extend({name: values[chosen] for name, values in table.items()})
    return paths


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("singles", "config", "folder"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--blurs", type=int, default=8)
    given = parser.parse_args()
    folder = given.folder
    folder.mkdir(parents=True, exist_ok=True)
    earlier, later = write_halves(given.singles, folder)

    def run(singles, name, **settings):
        config = mplor_cli.load_config(given.config, overrides={"coincide.delayed_windows": 0} | settings)
        mplor_cli.run(singles, folder / name, config, options=mplor_cli.Options(force=True))
        return folder / name

    paths = [
        run(earlier, f"training_{seed}.root", seed=seed, assign={"method": "benchmark"}) for seed in range(given.blurs)
    ]
    table = mplor_cli.training_table(paths)
    table = {name: values[table["gamma"] >= 0] for name, values in table.items()}
    rows = rows_of(table["position_mm"], table["energy_kev"], table["time_ps"])
    classifier = HistGradientBoostingClassifier(learning_rate=0.06, max_iter=400, max_leaf_nodes=48)
    classifier.set_params(l2_regularization=1, early_stopping=False, random_state=0)
    joblib.dump(classifier.fit(rows, (table["gamma"][:, None] == np.arange(3)).ravel()), folder / "classifier.joblib")

    method = f"{shutil.copy(__file__, folder)}:choose"
    assigned = [
        run(later, "flat.root", assign={"method": "physical", "prior": "uniform"}),
        run(later, "learnt.root", assign={"method": "physical", "prior": "self"}),
        run(later, "classifier.root", assign={"method": method, "prior": "uniform"}),
    ]
    for radius_mm in (10, 3):
        flat, learnt, ours = mplor_cli.evaluate(assigned, config={"evaluate.radius_mm": radius_mm})["methods"].values()
        _, over_learnt = ours["minus"].values()
        print(
            f"Within {radius_mm} mm: physical {flat['accuracy']:.2%}, with prior: self {learnt['accuracy']:.2%}, the "
            f"classifier {ours['accuracy']:.2%}, which is {100 * over_learnt['accuracy']:+.2f} +/- "
            f"{100 * over_learnt['accuracy_error']:.2f} points more"
        )


if __name__ == "__main__":
    main()
