"""Imports point one way, and the physics touches no file."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / "mplor_cli"
#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    "base",
    "setup.values",
    "setup",
    "setup.config",
    "physics",
    "tomography",
    "running",
    "io",
    "attenuation",
    "events.singles",
    "events.coincidences",
    "events.assignment",
    "events.summary",
    "events.survey",
    "events.checks",
    "events.lists",
    "events.listmode",
    "events",
    "events.arrays",
    "simulation",
    "images",
    "positronium",
    "electronics",
    "reports",
    "studies",
    "__init__",
    "commands",
    "__main__",
]
#: The lowest layer that may use each library.
LIBRARIES = {
    "tqdm": "running",
    "distributed": "running",
    "uproot": "io",
    "nibabel": "io",
    "SimpleITK": "io",
    "pydicom": "io",
    "matplotlib": "io",
    "awkward": "events.arrays",
    "click": "commands",
}
#: These work on arrays alone, and so does every folder that is named `physics`.
PURE = (
    "tomography",
    "events.singles.blur",
    "events.survey",
    "events.assignment.features",
    "studies.rates.noise",
    *(f"events.coincidences.{name}" for name in ("grouping", "policies", "randoms", "lone_singles", "pulse_merging")),
    *(f"events.coincidences.{name}" for name in ("larger_groups", "list_rates")),
    *(f"events.lists.{name}" for name in ("rows", "sorter", "joining")),
    *(f"events.assignment.{name}" for name in ("mle", "benchmark", "methods", "physical.score", "physical.estimate")),
)


def level_of(module):
    return LAYERS.index(max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len))


def imports():
    """Each module, with each name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                yield from ((module, f"{getattr(node, 'module', '')}.{alias.name}".strip(".")) for alias in node.names)


IMPORTS = list(imports())


def test_imports_point_one_way():
    upwards = []
    for module, name in IMPORTS:
        top, _, rest = name.partition(".")
        needed = (rest or "__init__") if top == "mplor_cli" else LIBRARIES.get(top, "base")
        if level_of(needed) > level_of(module):
            upwards.append(f"{module} imports {name}")
    assert not upwards, "\n".join(upwards)


def test_the_physics_imports_nothing_that_reads_writes_or_runs_jobs():
    for module, name in IMPORTS:
        if "physics" in module.split(".") or f"{module}.".startswith(tuple(f"{one}." for one in PURE)):
            assert not name.startswith(("mplor_cli.io", "mplor_cli.running", "pathlib")), f"{module} imports {name}"


def test_the_code_that_runs_jobs_knows_nothing_of_pet():
    allowed = (
        "running.",
        "setup.config.cluster.",
        *(f"base.{name}." for name in ("errors", "paths", "digests", "version")),
    )
    for module, name in IMPORTS:
        if module.startswith("running") and name.startswith("mplor_cli"):
            assert name.removeprefix("mplor_cli.").startswith(allowed), f"{module} imports {name}"


@pytest.mark.parametrize("folder", sorted(path.parent for path in PACKAGE.glob("*/__init__.py")), ids=lambda p: p.name)
def test_the_manual_shows_every_layer(folder):
    assert f"`{folder.name}`" in (ROOT / "docs" / "architecture.md").read_text()
