"""Imports point one way."""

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
    "simulation",
    "running",
    "io",
    "plots",
    "events.reading",
    "events",
    "arrays",
    "images",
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
    "matplotlib": "io",
    "awkward": "arrays",
    "click": "commands",
}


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


def test_imports_point_one_way():
    for module, name in imports():
        top, _, rest = name.partition(".")
        needed = (rest or "__init__") if top == "mplor_cli" else LIBRARIES.get(top, "base")
        assert level_of(needed) <= level_of(module), f"{module} imports {name}"


def test_the_code_that_runs_jobs_knows_nothing_of_pet():
    allowed = (
        "running.",
        "setup.config.cluster.",
        *(f"base.{name}." for name in ("errors", "paths", "digests", "version")),
    )
    for module, name in imports():
        if module.startswith("running") and name.startswith("mplor_cli"):
            assert name.removeprefix("mplor_cli.").startswith(allowed), f"{module} imports {name}"


@pytest.mark.parametrize("folder", sorted(path.parent for path in PACKAGE.glob("*/__init__.py")), ids=lambda p: p.name)
def test_the_manual_shows_every_layer(folder):
    assert f"`{folder.name}`" in (ROOT / "docs" / "architecture.md").read_text()
