"""The manual and its examples agree with the product."""

import json
import os
import re
import runpy
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import SimpleITK
import traitlets.config
import yaml
from list_files import delayed_pairs, sorted_pairs, write_inveon
from support import ONE_CORE, ROOT, SAMPLES, config, read_tree, write_root

import mplor_cli
from mplor_cli.physics.crystals import nearest_in_ring
from mplor_cli.setup.values import Section

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MPLBACKEND": "agg"}


def blocks(page, *kinds):
    found = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert set(kinds) <= {kind for kind, _ in found}, page
    return [(kind, text) for kind, text in found if kind in kinds]


def commands(page):
    lines = "".join(text for _, text in blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("mplor ")]


def typed(text, program=("bash", "-e")):
    result = subprocess.run([*program, "-c", text], env=ENVIRONMENT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def run_python_of(page):
    assert typed("".join(text for _, text in blocks(page, "python")), [sys.executable]).stderr == ""


def test_every_link_leads_somewhere():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            assert not anchor or anchor in anchors(path), f"{page.name}: {target}#{anchor}"


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "config.md").read_text()
    for name, field in mplor_cli.Config.model_fields.items():
        keys = type(field.default).model_fields if isinstance(field.default, Section) else []
        assert [key for key in (name, *keys) if f"`{key}`" not in manual] == []


def test_the_citation_and_the_package_have_the_one_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == mplor_cli.__version__
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert "version" in project["project"]["dynamic"]
    assert runpy.run_path(ROOT / project["tool"]["hatch"]["version"]["path"])["__version__"] == mplor_cli.__version__


@pytest.fixture
def clone():
    for name in ("sample_data", "configs"):
        Path(name).symlink_to(ROOT / name)


@pytest.mark.slow
def test_the_tutorial_shows_what_it_prints(clone):
    for kind, text in blocks("docs/tutorial.md", "sh", "text"):
        if kind == "sh":
            result = typed(text)
            assert bool(result.stderr) == ("assign.method=mle" in text), result.stderr
        else:
            assert set(text.splitlines()) <= set(result.stdout.splitlines())
    summary = json.loads(Path("out/images/summary.json").read_text())
    for name, merit in (("Na-22", {"CRC 1": 1, "XR 2": 0}), ("F-18", {"XR 1": 0, "CRC 2": 1})):
        assert summary[name]["background_mean"] == pytest.approx(1000, rel=0.1)
        assert summary[name]["merit"] == pytest.approx(merit, abs=0.25)


@pytest.mark.slow
def test_the_example_script_chains_the_four_steps():
    script = [
        "bash",
        ROOT / "docs/examples/four_steps.sh",
        ROOT / "configs/na22-point.yaml",
        "out put",
        SAMPLES / "na22_x50_z0.root",
    ]
    printed = subprocess.run(script, env=ENVIRONMENT, capture_output=True, text=True, check=True).stdout
    assert re.search(r"accuracy +9[789]\.\d\d%", printed)
    assert "paper accuracy" in printed
    assert (
        Path("out put/listmode.lm").stat().st_size
        == 40 * json.loads(Path("out put/report/summary.json").read_text())["assigned"]
    )


@pytest.mark.slow
def test_the_python_page(clone):
    run_python_of("docs/python.md")


@pytest.mark.slow
def test_the_page_on_your_own_method(clone):
    for kind, text in blocks("docs/own-method.md", "sh", "python"):
        if kind == "python":
            Path(text.split()[1]).write_text(text)  # its first line is a comment with the file's name
        else:
            printed = typed(text).stdout
    assert float(re.search(r"trained.py:choose +accuracy ([\d.]+)%", printed)[1]) > 95
    assert "minus mle" in printed


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_progress(clone):
    Path("docs/examples").mkdir(parents=True)
    notebook = nbformat.read(ROOT / "docs/examples/singles.ipynb", 4)
    # Private sockets, so that the kernel opens no port
    settings = traitlets.config.Config({"KernelManager": {"transport": "ipc", "ip": tempfile.mktemp()}})
    client = nbclient.NotebookClient(notebook, config=settings, resources={"metadata": {"path": "docs/examples"}})
    client.execute(env={name: value for name, value in ENVIRONMENT.items() if name != "MPLBACKEND"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    first, second = re.findall(r"(\d+) triples got a LOR", "".join(output.get("text", "") for output in outputs))
    assert first == second
    assert "run:   0%" in "".join(output["text"] for output in outputs if output.get("name") == "stderr")


@pytest.fixture
def users_files():
    """Two jobs on a scanner that is not the paper's, and the map of their object."""
    x, y, z = np.mgrid[-58:60:4, -58:60:4, -58:60:4]
    image = SimpleITK.GetImageFromArray(0.096 * ((np.hypot(x, y) < 50) & (abs(z) < 40)).T)
    image.SetSpacing([4] * 3)
    image.SetOrigin([-58] * 3)
    SimpleITK.WriteImage(image, "mu.mhd")
    scan = (
        "isotope=Sc-44",
        "scanner={inner_radius_mm: 120, modules: 12, crystals: [15, 40], crystal_mm: [4, 4, 20]}",
        "phantom={attenuation: mu.mhd, sources: [{radius_mm: 48, length_mm: 80, isotope: 1, pure_isotope: 1}]}",
        "simulate.seconds=0.5",
    )
    for job in (1, 2):
        mplor_cli.simulate("own.root", config(*scan, f"seed={job}"), options=ONE_CORE)
        Path("jobs").mkdir(exist_ok=True)
        singles = read_tree("own.root", "Singles")
        write_root(f"jobs/job_{job}.root", {name: singles[name] for name in singles if name != "inputID"})


@pytest.mark.slow
def test_the_readme_leads_to_a_plot_and_two_images(users_files):
    first, *others = commands("README.md")[:-3]  # the last three are for a list
    typed(first)
    scan = yaml.safe_load(Path("scan.yaml").read_text())
    scan["reconstruct"] = {"voxel_mm": 8, "sensitivity_lines": 1e6, "calibration_decays": 1e6}  # to be quick
    Path("scan.yaml").write_text(yaml.safe_dump(scan))
    assert typed("\n".join(others)).stderr == ""
    run_python_of("README.md")
    assert Path("gamma.png").exists()
    for name in ("Sc-44", "F-18"):
        image = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(f"images/{name}.nii.gz"))
        assert image.sum() * 0.8**3 == pytest.approx(700 * np.pi * 4.8**2 * 8, rel=0.15)


def sample_mouse_as_packets(kept_share):
    """GATE's mouse as an Inveon would write it, if it kept this share of the singles."""
    singles = read_tree(SAMPLES / "mouse.root", "Singles")
    random = np.random.default_rng(1)
    noise = random.normal(0, 1 / 2.355, (2, len(singles["time"])))
    singles["energy"] = singles["energy"] * (1 + 0.146 * noise[0])
    singles["time"] = singles["time"] + 900e-12 * noise[1]
    position_mm = np.stack([singles[f"globalPos{axis}"] for axis in "XYZ"], axis=1)
    singles["crystal"] = nearest_in_ring(position_mm, config("scanner=inveon").scanner)
    singles["module"] = singles["crystal"] % 320 // 20
    order = np.argsort(singles["time"])
    order = order[(abs(singles["energy"][order] - 0.55) < 0.2) & (random.random(len(order)) < kept_share)]
    singles = {name: values[order] for name, values in singles.items()}
    return singles, sorted_pairs(singles), delayed_pairs(singles)


@pytest.mark.slow
def test_a_scanners_list_leads_to_two_images_that_a_known_source_calibrates():
    write_inveon("scan.lst", *sample_mouse_as_packets(kept_share=0.85))
    os.symlink(SAMPLES / "mouse_attenuation.nii.gz", "mu.nii.gz")
    true_bq = {}
    for name in ("Sc-44", "F-18"):
        truth = SimpleITK.ReadImage(SAMPLES / f"mouse_true_{name}.nii.gz")
        true_bq[name] = float(SimpleITK.GetArrayFromImage(truth).sum() * np.prod(truth.GetSpacing()) / 1000)
    init, run, unmix = commands("README.md")[-3:]
    quick = "{voxel_mm: 2, sensitivity_lines: 2e6, calibration_decays: 4e6}"
    unmix = f"{unmix.replace('mu.mhd', 'mu.nii.gz')} --set 'reconstruct={quick}' --json --force"
    assert typed(f"{init}\n{run}").stderr == ""
    plain = json.loads(typed(f"{unmix} --set 'reconstruct.known_activity_bq={json.dumps(true_bq)}'").stdout)
    assert plain["Sc-44"]["total_bq"] < 0.8 * true_bq["Sc-44"]
    assert "has no singles" in plain["Sc-44"]["doubts"][0]
    Path("images/detector.yaml").rename("detector.yaml")
    calibrated = json.loads(typed(f"{unmix} -c detector.yaml").stdout)
    assert calibrated["detector"]["scale"] == "calibrated"
    assert not any("singles" in doubt for doubt in calibrated["Sc-44"]["doubts"])
    for name, total_bq in true_bq.items():
        assert calibrated[name]["total_bq"] == pytest.approx(total_bq, rel=0.1)


@pytest.mark.slow
def test_the_page_on_your_own_simulation(users_files):
    for command in commands("docs/own-simulation.md"):
        assert typed(command + f"; {command.replace('1/2', '2/2')}" * ("--shard" in command)).stderr == ""
    assert json.loads(Path("pooled/summary.json").read_text())["files"] == 2
