"""Check that the outputs of shards, or of separate runs with one config, belong together, and join their records."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.base.tables import TREES, Table
from mplor_cli.io.products import KINDS, Product
from mplor_cli.io.record import Record, joined_doubts
from mplor_cli.setup.config.assign import Assign
from mplor_cli.setup.config.loader import inherited
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config

#: The FOV's name in `_traits`.
_FOV = "config section fov"
#: Automatic sizes of the FOV that differ between files by more than this share get a warning.
_MOST_FOV_MISMATCH = 0.05


def records_to_join(paths: Sequence[Path], kinds: Sequence[str]) -> dict[Path, Record]:
    """The records of some files of these kinds, in the order in which they are joined. Refuses any that do not fit."""
    return _in_shard_order(_compatible(paths, kinds))


def _traits(file: Product) -> dict[str, Any]:
    """What must be equal in files that are merged. Each key names its trait in the error message."""
    record = file.info
    model = record.model or {}
    model_name = "method's source" if "function" in model else "physical model"
    traits = {"kind": record.kind, "blur": record.resolution_applied, model_name: model.get("digest")}
    sections = KINDS[record.kind].sections
    if record.kind == "listmode":
        sections += ("isotope", "fov", "resolution")
    config = inherited(Config(), record.config, sections).model_dump(mode="json")  # with the keys of later releases
    traits |= {f"config section {name}": config[name] for name in sections}
    traits["list of tracers"] = config["tracers"] if len(config["tracers"]) > 2 else None
    if record.kind == "listmode":
        traits["config section assign"] = Assign(**config["assign"]).without_paths()
    if record.job.get("command") == "simulate":
        traits["scan"] = [config[name] for name in ("isotope", "pure_isotope", "scanner", "phantom", "simulate")]
    shard_count = 0
    if record.job.get("shard"):
        _, shard_count = record.job["shard"]
        traits |= {"list of inputs": record.job["inputs_digest"], "seed": record.config["seed"]}
    traits["number of shards"] = shard_count
    return traits | {"set of branches": {tree: file.tree(tree).dtypes for tree in TREES if tree in file.trees}}


def _has_like_fov(record: Record, first: Record, path: Path) -> bool:
    """Whether a list-mode file may take the first file's FOV. It may if all the sizes that differ were automatic.

    Separate runs each take the FOV from their own hits, and so may round it differently. A large difference gets a
    warning.
    """
    fov = Fov(**record.config["fov"])
    first_fov = Fov(**first.config["fov"])
    differing = [key for key in Fov.AUTOMATIC if getattr(fov, key) != getattr(first_fov, key)]
    automatic_in_both = set(record.automatic_fov) & set(first.automatic_fov)
    if record.kind != "listmode" or not set(differing) <= automatic_in_both:
        return False
    if any(abs(getattr(fov, key) / getattr(first_fov, key) - 1) > _MOST_FOV_MISMATCH for key in differing):
        warn(
            f"{path}: its hits gave another FOV ({fov}) than the first file's ({first_fov}), which is kept; set fov",
            casts_doubt=False,
        )
    return True


def _compatible(paths: Sequence[Path], kinds: Sequence[str]) -> dict[Path, Record]:
    """Each file's record. Refuses a file whose traits differ from the first one's."""
    records: dict[Path, Record] = {}
    first_traits: dict[str, Any] = {}
    for path in paths:
        with Product(path, *kinds) as file:
            traits = _traits(file)
            records[path] = file.info
        if not first_traits:
            first_traits = traits
        if _has_like_fov(records[path], records[paths[0]], path):
            traits[_FOV] = first_traits.get(_FOV)
        if different := [name for name in first_traits if traits.get(name) != first_traits[name]]:
            cure = "redo one of them to match the other"
            if records[path].config["coincide"].get("sorter"):
                cure = "each run learns its list's cuts anew, so run the lists together or with --shard"
            raise InputError(f"{path}: its {different[0]} differs from that of {paths[0]}; {cure}")
    return records


def _in_shard_order(records: dict[Path, Record]) -> dict[Path, Record]:
    """The records in the order of their shards, which must each be there once. Other files keep their order."""
    shards = {path: record.job["shard"] for path, record in records.items() if record.job.get("shard")}
    if not shards:
        digests = [record.job.get("digest") for record in records.values()]
        if len(set(digests)) < len(digests):
            warn("some of the files were made from the same inputs and config, so their events count twice")
        return records
    path_of_shard: dict[int, Path] = {}
    for path, (number, total) in shards.items():
        if path_of_shard.setdefault(number, path) != path:
            raise InputError(f"{path}: shard {number}/{total}, as is {path_of_shard[number]}; leave one out")
    # `path` and `total` are now the last file's. `_compatible` has checked that all have the same total.
    if missing := sorted(set(range(1, total + 1)) - set(path_of_shard)):
        raise InputError(
            f"{path}: one of {total} shards, of which {listed(missing)} did not come; run or name them too"
        )
    return {path_of_shard[number]: records[path_of_shard[number]] for number in sorted(path_of_shard)}


def joined_record(records: dict[Path, Record], job: dict[str, Any]) -> tuple[Record, dict[Path, dict[int, int]]]:
    """The joined record with this `job`, and for each file {old inputID: new inputID}.

    Shards of a simulation are one acquisition.
    """
    first = next(iter(records.values()))
    joined = replace(first, inputs=[], acquisitions=[], counts=Counter(), job=job)
    joined.skimmed = any(record.skimmed for record in records.values())
    joined.doubts = joined_doubts(*(record.doubts for record in records.values()))
    summaries = [record.singles_summary for record in records.values() if record.singles_summary]
    joined.summaries = [sum(summaries[1:], summaries[0])] if len(summaries) == len(records) else []
    is_one_scan = first.job.get("command") == "simulate" and first.job.get("shard")
    new_input_ids: dict[Path, dict[int, int]] = {}
    for path, record in records.items():
        joined.inputs += record.inputs
        joined.counts.update(record.counts)
        new_input_ids[path] = {}
        for span in record.acquisitions:
            if is_one_scan and joined.acquisitions:
                before = joined.acquisitions.pop()
                joined.acquisitions.append(replace(before, stop_s=span.stop_s, singles=before.singles + span.singles))
            else:
                joined.acquisitions.append(replace(span, inputID=len(joined.acquisitions)))
            new_input_ids[path][span.inputID] = len(joined.acquisitions) - 1
    return joined, new_input_ids


def with_new_input_ids(table: Table, new_input_ids: dict[int, int]) -> Table:
    """One file's rows, with the `inputID`s that they have in the joined record."""
    old_ids = np.array(list(new_input_ids))
    new_ids = np.array(list(new_input_ids.values()), np.int32)
    return table | {"inputID": new_ids[np.searchsorted(old_ids, table["inputID"])]}
