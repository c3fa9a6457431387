"""The viewer in a report's page: what is packed, and what a browser makes of it."""

import html
import json
import os
import re
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from mplor_cli.io.record import Record
from mplor_cli.io.report.page import DATA, PAGE, Report
from mplor_cli.io.report.viewer.cropping import box_of
from mplor_cli.io.report.viewer.packing import block_means, packed
from mplor_cli.io.report.viewer.section import Layer, Viewer
from mplor_cli.running.outputs import Outputs
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--window-size=1440,887", "--virtual-time-budget=20000"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
)
#: Does what a user does, and notes what the page then shows. Places in a plane are shares from its left and bottom.
DRIVER = """<script>
const all = (selector) => [...document.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((one) => one.textContent);
const found = {};
function pixels(canvas) {
  const { height, width } = canvas;
  return [height, width, [...canvas.getContext("2d").getImageData(0, 0, width, height).data]];
}
function note(name) {
  found[name] = {
    pointer: texts("#viewer-pointer td").slice(1), crosshair: texts("#viewer-crosshair td").slice(1),
    headings: texts("#viewer-readout th").slice(1), labels: texts("#viewer-body label"), rulers: texts(".ruler span"),
    windows: all("[type=number]").map((one) => one.valueAsNumber), invalid: all("input:invalid").length,
    planes: all("canvas").map(pixels), bold: all("b").length, status: texts("#viewer-status:not([hidden])"),
    bars: all(".bar").map((bar) => [...bar.children].map((tick) => [tick.textContent, parseFloat(tick.style.left)])),
    restorable: all("input:not([autocomplete=off])").length,
    lowest: Math.max(...all("#viewer-columns *").map((one) => one.getBoundingClientRect().bottom)),
    top: all("#viewer")[0].getBoundingClientRect().top,
  };
}
function point(plane, across, up, type = "pointermove") {
  const canvas = all("canvas")[plane];
  canvas.scrollIntoView();
  const { left, bottom, width, height } = canvas.getBoundingClientRect();
  const place = { clientX: left + across * width, clientY: bottom - up * height, buttons: +(type === "pointerdown") };
  document.elementFromPoint(place.clientX, place.clientY).dispatchEvent(new PointerEvent(type, place));
}
function enter(selector, ...values) {
  values.forEach((value, index) => {
    all(selector)[index].value = value;
    for (const type of ["input", "change"]) all(selector)[index].dispatchEvent(new Event(type));
  });
}
const send = (plane, event) => all("canvas")[plane].dispatchEvent(event);
function drive() {
  try { note("start"); STEPS } catch (error) { found.error = String(error); }
  document.body.innerHTML = "<output></output>";
  document.querySelector("output").textContent = JSON.stringify(found);
}
const viewer = document.getElementById("viewer-body");
if (viewer.hidden) new MutationObserver(drive).observe(viewer, { attributes: true });
else drive();
</script>"""

GRID = Grid((20, 15, 26), 2.5)
BOX = np.s_[3:15, 2:11, 5:21]
FRAMING = Framing(GRID, np.array([[-17.5, 12.5], [-13.75, 8.75], [-20, 20]]), 5.0)
NAMES = ("</script><!--<script>", "<b>\"Na\" & 'x'</b>", "⁸⁹Zr {0} \\")
COLOURS = np.array([(1.0, 0.0, 0.0), (0.0, 0.75, 0.0), (0.0, 0.25, 1.0)])
FRAME_GAINS = (1.0, 0.5, 1.25)  # the whole scan first
WINDOWS = ((1000, 9000), (0, 500), (0, 1e7), (0, 0.2))
WATER_PER_CM = 0.0958  # at 511 keV, without coherent scattering


def formulas(x, y, z):
    """Three tracers and a density at a place in mm. No swap or mirror of the axes leaves any the same."""
    tracers = 5000 + 130 * x + 70 * y - 40 * z, 10 ** (-4 + 0.2 * x - 0.1 * y + 0.15 * z), 4e6 + 3e3 * x * z + 1e5 * y
    return np.array([*tracers, 1 + 0.01 * x - 0.02 * y + 0.015 * z])


def made_up():
    """The formulas' images, which are zero outside BOX."""
    images = np.zeros((4, *GRID.shape), np.float32)
    images[:, *BOX] = formulas(*np.moveaxis(GRID.centres_mm()[BOX], -1, 0))
    return images


def in_units(values, frame=0):
    return (values.T * [*[FRAME_GAINS[frame]] * 3, WATER_PER_CM]).T


def page_of(viewer, report=None):
    report = report or Report("Title", "Introduction")
    report.viewer = viewer
    with Outputs([Path(PAGE), Path(DATA)], force=True) as outputs:
        report.write(Path(), outputs, Record("report", {}))
    return Path(PAGE).read_text("utf-8")


def browse(page, steps=""):
    """What the page showed at each `note` of the steps."""
    if BROWSER is None:
        pytest.skip("needs Chromium")
    path = Path("driven.html").resolve()
    path.write_text(page.replace("</body>", DRIVER.replace("STEPS", steps) + "</body>"), "utf-8")
    command = [BROWSER, *FLAGS, f"--user-data-dir={path.parent / 'profile'}", "--dump-dom", path.as_uri()]
    dump = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    assert "<output>{" in dump, re.findall('id="viewer-status".*', dump)
    found = json.loads(html.unescape(re.search("<output>(.*)</output>", dump)[1]))
    assert "error" not in found and not found["start"]["status"]
    return found


def numbers(readings):
    return [float(text.replace(",", "")) for text in readings[:-1]]


def assert_reads(readings, place_mm, frame=0):
    """Three digits are right to half a percent."""
    assert numbers(readings)[:3] == list(place_mm)
    assert numbers(readings)[3:] == pytest.approx(in_units(formulas(*place_mm), frame), rel=6e-3)
    assert GRID.centres_mm()[tuple(map(int, readings[-1].split(",")))].tolist() == list(place_mm)


def assert_draws(shown, voxel, frame=0, layers=(0, 1, 2, 3)):
    """The planes through a voxel, with the first axis to the right and the second upwards."""
    low, high = np.transpose(WINDOWS)
    levels = np.clip((np.moveaxis(in_units(made_up(), frame), 0, -1)[BOX] - low) / (high - low), 0, 1)
    colours = 255 * np.minimum(levels[..., layers] @ np.vstack([COLOURS, [0.25] * 3])[[*layers]], 1)
    for axis, (height, width, pixels) in zip((2, 1, 0), shown["planes"], strict=True):
        expected = colours.take(voxel[axis] - BOX[axis].start, axis).swapaxes(0, 1)[::-1]
        np.testing.assert_allclose(np.reshape(pixels, (height, width, 4))[..., :3], expected, atol=2)


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    """Three tracers with frames and attenuation, and every control used once."""
    *images, density = made_up()
    tracers = [
        Layer(name, "Bq/mL", colour.tolist(), [gain * image for gain in FRAME_GAINS])
        for name, colour, image in zip(NAMES, COLOURS, images, strict=True)
    ]
    steps = f"""
        enter("[type=number]", ...{np.ravel(WINDOWS).tolist()});
        enter(".plane input", 3, 6, 10); note("sliders");
        [0, 1, 2].forEach((plane) => {{ point(plane, 0.2, 0.7); note("pointer " + plane); }});
        send(2, new WheelEvent("wheel", {{ deltaY: 100 }})); note("wheel");
        send(2, new PointerEvent("pointerleave")); note("left");
        point(1, 0.01, 0.99, "pointerdown"); note("click");
        for (const key of ["ArrowLeft", "ArrowRight", "ArrowDown", "PageUp"]) {{
          send(0, new KeyboardEvent("keydown", {{ key }}));
        }}
        note("keys");
        enter(".plane input", 3, 6, 10);
        [1, 2, 0].forEach((frame) => {{ enter("#viewer-frame", frame); note("frame " + frame); }});
        all("[type=checkbox]").forEach((box, index) => {{ box.click(); note("without " + index); box.click(); }});
        Object.assign(all("[type=number]")[1], {{ value: 1001 }}).dispatchEvent(new Event("input"));
        enter(".plane input", 3); note("half typed");
        for (let n = 0; n < 15; n++) send(0, new WheelEvent("wheel", {{ deltaY: -4 }}));
        note("trackpad");
        enter(".plane input", 3);
        all("[type=number]")[1].value = 9000;
        enter("[type=number]", 9000); note("empty window");
        enter("#viewer-frame", 1); all("#viewer-fit")[0].click(); note("fitted");
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("visit"))
        return browse(page_of(Viewer(FRAMING, tracers, density, [(0, 30), (30, 92.5)])), steps)


def test_the_sliders_choose_the_planes(visit):
    assert visit["sliders"]["labels"][1:4] == ["z = -11.25 mm", "y = 2.5 mm", "x = 8.75 mm"]
    assert_reads(visit["sliders"]["crosshair"], (8.75, 2.5, -11.25))
    assert_draws(visit["sliders"], (13, 8, 8))


def test_the_rulers_give_each_pictures_edges(visit):
    x, y, z = ["-17.5", "x (mm)", "12.5"], ["-13.75", "y (mm)", "8.75"], ["-20", "z (mm)", "20"]
    assert visit["start"]["rulers"] == [*y, *x, *z, *x, *z, *y]


def test_the_pointer_reads_the_voxel_under_it(visit):
    for plane, place_mm in enumerate([(-11.25, 2.5, -11.25), (-11.25, 2.5, 8.75), (8.75, -10, 8.75)]):
        assert_reads(visit[f"pointer {plane}"]["pointer"], place_mm)
        assert visit[f"pointer {plane}"]["crosshair"] == visit["sliders"]["crosshair"]
    assert not any(visit["left"]["pointer"])


def test_the_wheel_a_click_and_the_keys_move_the_crosshair(visit):
    assert_reads(visit["wheel"]["pointer"], (6.25, -10, 8.75))
    assert_reads(visit["click"]["crosshair"], (-16.25, 2.5, 18.75))
    assert_draws(visit["click"], (3, 8, 20))
    assert_reads(visit["keys"]["crosshair"], (-13.75, 0, 18.75))  # two of the keys met an edge


@pytest.mark.parametrize(
    ("frame", "title"), [(0, "the whole scan"), (1, "frame 1, 0 to 30 s"), (2, "frame 2, 30 to 92.5 s")]
)
def test_each_frame_has_its_own_values_in_the_same_window(visit, frame, title):
    shown = visit[f"frame {frame}"]
    assert shown["labels"][0].endswith(title)
    assert_reads(shown["crosshair"], (8.75, 2.5, -11.25), frame)
    assert_draws(shown, (13, 8, 8), frame)


@pytest.mark.parametrize("layer", range(4))
def test_each_layer_can_be_switched_off(visit, layer):
    assert_draws(visit[f"without {layer}"], (13, 8, 8), layers=[one for one in range(4) if one != layer])


def test_an_empty_window_is_marked_and_not_used(visit):
    assert visit["empty window"]["invalid"] == 2
    assert_draws(visit["empty window"], (13, 8, 8))


def test_the_windows_fit_the_frame_but_leave_a_faint_tracer_dark(visit):
    top = made_up()[2].max()
    for name, gain in (("start", 1), ("fitted", FRAME_GAINS[1])):
        assert visit[name]["windows"][:6] == pytest.approx(gain * top * np.array([0, 0.1, 0, 0.1, 0, 1]), rel=0.06)
        assert not visit[name]["invalid"]


def test_a_colour_bars_ticks_are_round_values_at_their_places(visit):
    first, _, third, _ = visit["sliders"]["bars"]
    assert first == [["2K", 12.5], ["4K", 37.5], ["6K", 62.5], ["8K", 87.5]]
    assert third == [["0", 0], ["5M", 50], ["10M", 100]]


def test_a_half_typed_window_is_not_drawn(visit):
    assert_draws(visit["half typed"], (13, 8, 8))


def test_a_trackpads_many_small_steps_make_one_slice(visit):
    assert visit["trackpad"]["labels"][1] == "z = -8.75 mm"


def test_the_browser_is_not_to_restore_the_controls_without_the_picture(visit):
    assert visit["start"]["restorable"] == 0


def test_the_whole_viewer_fits_a_laptops_window(visit):
    assert visit["start"]["lowest"] - visit["start"]["top"] < 800


def test_each_tracer_has_its_hot_spot_which_does_not_blacken_the_body():
    images = np.zeros((2, *GRID.shape), np.float32)
    images[:, *BOX] = 1000
    images[0, 5, 4, 7] = images[1, 12, 9, 18] = 500_000
    tracers = [Layer(name, "Bq/mL", (1, 1, 1), [image]) for name, image in zip("AB", images, strict=True)]
    visit = browse(page_of(Viewer(FRAMING, tracers)), 'all(".hot-spot")[1].click(); note("second")')
    assert [visit[name]["crosshair"][-1] for name in ("start", "second")] == ["5, 4, 7", "12, 9, 18"]
    assert visit["start"]["windows"] == [0, 8000, 0, 8000]


def test_names_stay_text(visit):
    assert visit["start"]["headings"][3:7] == [*(f"{name} (Bq/mL)" for name in NAMES), "Attenuation (1/cm)"]
    assert visit["start"]["labels"][4:7] == list(NAMES) and not visit["start"]["bold"]


def test_empty_images_in_relative_units_with_no_map():
    zeros = np.zeros(GRID.shape, np.float32)
    tracers = [Layer(name, "relative", (1, 1, 1), [zeros]) for name in "AB"]
    shown = browse(page_of(Viewer(Framing.of(GRID, [zeros]), tracers, zeros)))["start"]
    assert shown["headings"][3:] == ["A (relative)", "B (relative)", "voxel"] and len(shown["labels"]) == 5
    assert shown["crosshair"][3:5] == ["0", "0"] and shown["windows"] == [0, 1, 0, 1]
    assert not any(np.reshape(pixels, (-1, 4))[:, :3].any() for *_, pixels in shown["planes"])


def test_averaged_blocks_are_read_at_their_centres_and_called_means():
    grid = Grid((61, 50, 71), 1.0)
    image = (formulas(*np.moveaxis(grid.centres_mm(), -1, 0))[0] + 5000).astype(np.float32)
    image *= np.random.default_rng(1).uniform(0.5, 1.5, grid.shape)
    viewer = Viewer(Framing.of(grid, []), [Layer("A", "Bq/mL", (1, 1, 1), [image])])
    section = viewer.html(100_000)
    assert len(section) <= 100_000 and "2 &times; 2 &times; 2 voxels, 2&nbsp;mm wide" in section
    steps = 'enter(".plane input", 4, 7, 20); point(1, 0.999, 0.999); note("end")'
    shown = browse(f'<meta charset="utf-8"><body>{section}</body>', steps)["end"]
    assert shown["headings"][3] == "A (Bq/mL), block mean"
    assert numbers(shown["crosshair"]) == pytest.approx([10.5, -10, -26.5, image[40:42, 14:16, 8:10].mean()], rel=6e-3)
    assert numbers(shown["pointer"]) == pytest.approx([30, -10, 35, image[60, 14:16, 70].mean()], rel=6e-3)


@pytest.mark.parametrize("block", [2, 3, 20])
def test_block_means_are_those_of_a_plain_loop(block):
    image = np.random.default_rng(2).random((7, 9, 11), np.float32)
    means = block_means(image, block)
    assert means.shape == tuple(-(-size // block) for size in image.shape)
    for cell in np.ndindex(means.shape):
        assert means[cell] == pytest.approx(image[tuple(slice(block * i, block * (i + 1)) for i in cell)].mean(), 1e-5)


def test_packing_ends_when_nothing_fits():
    assert packed([np.ones((3, 5, 4), np.float32)], -1)[0] == 5


@pytest.mark.parametrize(("bladder", "spot"), [(1, 0.2), (1000, 10)])
def test_the_crop_is_the_framing_unless_a_hot_spot_lies_outside(bladder, spot):
    body = np.full(GRID.shape, 0.01, np.float32)
    body[BOX], body[8, 6, 10] = 1, bladder
    frame = body.copy()
    frame[18, 0, 7] = spot
    assert box_of(FRAMING, [body, np.zeros_like(body)]) == BOX
    assert box_of(FRAMING, [body, frame]) == np.s_[3:19, 0:11, 5:21]


def test_the_page_keeps_its_pictures_and_refers_to_no_url():
    report, figure = Report("Title", "Introduction"), Figure((1, 1))
    report.figure("still", "Still", "", figure)
    page = page_of(Viewer(FRAMING, [Layer("A", "Bq/mL", (1, 1, 1), [made_up()[0]])]), report)
    assert '<img alt="Still" src="data:image/png' in re.sub("<script.*?</script>", "", page, flags=re.DOTALL)
    assert re.findall(r'(?:src|href)="([^:"]*)', page) == ["data", "still.pdf", "still.csv"]
    assert not re.search(r"://|url\(|@import|fetch\(|import\(", page) and "viewer-averaged" not in page


def test_the_rest_of_the_page_counts_against_its_limit():
    grid = Grid((100, 100, 130), 2.0)
    noise = np.random.default_rng(3).standard_exponential(grid.shape, np.float32)
    viewer = Viewer(Framing.of(grid, []), [Layer(name, "Bq/mL", (1, 1, 1), [noise]) for name in "ABC"], noise)
    for other_bytes, is_averaged in ((3_000_000, False), (12_000_000, True)):
        page = page_of(viewer, Report("Title", "x" * other_bytes))
        assert Path(PAGE).stat().st_size < 20e6 and ("viewer-averaged" in page) == is_averaged


def test_large_noisy_frames_fit_and_are_not_copied():
    grid = Grid((200, 200, 250), 2.0)
    noise = np.random.default_rng(4).standard_exponential(grid.shape, np.float32)
    tracers = [Layer(name, "Bq/mL", (1, 1, 1), [noise] * 3) for name in "ABC"]
    viewer = Viewer(Framing.of(grid, []), tracers, noise, [(0, 1), (1, 2)])
    tracemalloc.start()
    page, peak_bytes = page_of(viewer), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert Path(PAGE).stat().st_size < 20e6 and "viewer-averaged" in page
    assert peak_bytes < 2 * noise.nbytes  # of the ten images
