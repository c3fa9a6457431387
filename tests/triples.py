"""Triples with known answers."""

from support import ONE_CORE, SAMPLES, config, joined, read_tree, write_root

import mplor_cli

SOURCE, HITS = (50, 0, 0), [(-160, 0, 0), (160, 0, 0), (0, 160, 30)]


def assigned(decays, *overrides):
    path = write_root("in.root", joined(decays))
    summary = mplor_cli.run(path, "out.root", config(*overrides), blur=False, options=ONE_CORE)
    return summary, read_tree("out.root", "Coincidences"), read_tree("out.root", "Rejected")


NA22, I124 = SAMPLES / "na22_x50_z0.root", SAMPLES / "i124_x50_z0.root"


def outcome(path, *overrides, **arguments):
    settings = config("coincide.group_by=event", "assign.method=physical", *overrides)
    summary = mplor_cli.run(path, "out.root", settings, options=ONE_CORE, **arguments)
    return summary.get("model"), mplor_cli.evaluate("out.root")["accuracy"]
