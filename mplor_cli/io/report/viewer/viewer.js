// Three planes through the images that section.py put into the page.
// A cell is one voxel, or one block of voxels if they were averaged. It is given by its indices along x, y and z.
(async function () {
  "use strict";

  const NAMES = "xyz";
  // As in the still pictures, `across` grows to the right and `up` grows upwards.
  const PLANES = [
    { normal: 2, across: 0, up: 1 },
    { normal: 1, across: 0, up: 2 },
    { normal: 0, across: 1, up: 2 },
  ];
  const SATURATED_SHARE = 0.005; // of an image's sum lies above a fitted window, so that noise does not set it
  const BELOW_USUAL_SHARE = 0.15; // of an image's sum lies below the body's usual level
  const MOST_USUAL_LEVELS = 8; // in a fitted window, so that a hot organ does not blacken the body
  const LEAST_WINDOW_SHARE = 0.1; // of the widest, as in the still pictures, so that an empty image stays dark
  const RULERS_PX = 150; // the room beside the three pictures
  const HEIGHT_SHARE = 0.55; // of the browser's window, at most
  const WHEEL_STEP_PX = 50; // a mouse's notch has at least this, and a trackpad sends it in small pieces
  const TICKS = 4; // a colour bar has about so many steps

  const body = document.getElementById("viewer-body");
  const status = document.getElementById("viewer-status");
  const settings = JSON.parse(document.getElementById("viewer-settings").textContent);
  const { block, box, layers } = settings;
  const shape = box.map(([start, stop]) => Math.ceil((stop - start) / block));
  const strides = [shape[1] * shape[2], shape[2], 1];
  const cells = shape[0] * strides[0];
  // Frame 0 is the whole scan. The pointer is a plane with a place in it, or null.
  const state = { crosshair: [0, 0, 0], frame: 0, pointer: null };
  const readout = {};
  const planesRow = element("div", { id: "viewer-planes" });

  // The values

  async function unpack() {
    const text = atob(document.getElementById("viewer-values").textContent);
    const packed = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) packed[index] = text.charCodeAt(index);
    const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    let start = 0;
    for (const layer of layers) {
      layer.bytes = Array.from({ length: layer.images }, () => bytes.subarray(start, (start += 3 * cells)));
    }
  }

  const bits = new Uint32Array(1);
  const float = new Float32Array(bits.buffer);

  function bytesOf(layer) {
    return layer.bytes[layer.images > 1 ? state.frame : 0];
  }

  // An image holds the highest byte of every float32, then the second, then the third.
  function valueAt(layer, index) {
    const bytes = bytesOf(layer);
    bits[0] = (bytes[index] << 24) | (bytes[cells + index] << 16) | (bytes[2 * cells + index] << 8);
    return float[0] * layer.factor;
  }

  function indexOf(cell) {
    return cell[0] * strides[0] + cell[1] * strides[1] + cell[2];
  }

  // The values below which these shares of a layer's sum lie. Positive floats sort as their highest bytes do.
  function levelsOf(layer, shares) {
    const bytes = bytesOf(layer);
    const sums = new Float64Array(1 << 15);
    const examples = new Float64Array(1 << 15);
    for (let index = 0; index < cells; index++) {
      const value = valueAt(layer, index);
      if (!(value > 0)) continue;
      const bin = (bytes[index] << 8) | bytes[cells + index];
      sums[bin] += value;
      examples[bin] = value;
    }
    const total = sums.reduce((sum, one) => sum + one);
    return shares.map((share) => {
      let above = (1 - share) * total;
      let bin = sums.length - 1;
      while (bin > 0 && (above -= sums[bin]) >= 0) bin--;
      return examples[bin];
    });
  }

  // The top of a layer's fitted window.
  function ceilingOf(layer) {
    const [usual, hottest] = levelsOf(layer, [BELOW_USUAL_SHARE, 1 - SATURATED_SHARE]);
    return Math.min(hottest, MOST_USUAL_LEVELS * usual);
  }

  // The plane that shows the most of a layer's hot spots, then the row in it, then the cell in that.
  function brightestCell(layer) {
    const [hottest] = levelsOf(layer, [1 - SATURATED_SHARE]);
    const cell = [0, 0, 0];
    for (let axis = 0; axis < 3; axis++) {
      const first = indexOf(cell);
      const sums = new Float64Array(shape[axis]);
      for (let offset = 0; offset < shape[axis] * strides[axis]; offset++) {
        sums[Math.floor(offset / strides[axis])] += Math.min(valueAt(layer, first + offset), hottest) ** 3;
      }
      const most = sums.reduce((one, other) => Math.max(one, other));
      cell[axis] = most > 0 ? sums.indexOf(most) : shape[axis] >> 1;
    }
    return cell;
  }

  // Places

  // The first and the last of the file's voxels that a cell covers along an axis.
  function voxelsOf(axis, index) {
    const first = box[axis][0] + index * block;
    return [first, Math.min(first + block, box[axis][1]) - 1];
  }

  function millimetres(axis, voxel) {
    return String(Number((settings.firstCentreMm[axis] + voxel * settings.voxelMm).toFixed(3)));
  }

  function centreMm(axis, index) {
    const [first, last] = voxelsOf(axis, index);
    return millimetres(axis, (first + last) / 2);
  }

  function within(axis, index) {
    return Math.max(0, Math.min(shape[axis] - 1, index));
  }

  function pointerAt(plane, event) {
    const bounds = plane.canvas.getBoundingClientRect();
    const column = Math.floor(((event.clientX - bounds.left) / bounds.width) * shape[plane.across]);
    const row = Math.floor(((event.clientY - bounds.top) / bounds.height) * shape[plane.up]);
    return { plane, across: within(plane.across, column), up: within(plane.up, shape[plane.up] - 1 - row) };
  }

  function cellUnder({ plane, across, up }) {
    const cell = [...state.crosshair];
    cell[plane.across] = across;
    cell[plane.up] = up;
    return cell;
  }

  // Drawing

  function threeDigits(value) {
    const size = Math.abs(value);
    if (size === 0) return "0";
    if (size < 1e-3 || size >= 1e9) return value.toExponential(2);
    return value.toLocaleString("en-US", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
  }

  function drawPlane(plane) {
    const { canvas, normal, across, up } = plane;
    const { width, height } = canvas;
    const picture = new ImageData(width, height);
    const shown = layers.filter((layer) => layer.toggle.checked);
    for (let row = 0; row < height; row++) {
      const first = state.crosshair[normal] * strides[normal] + (height - 1 - row) * strides[up];
      for (let column = 0; column < width; column++) {
        const pixel = 4 * (row * width + column);
        for (const layer of shown) {
          const share = (valueAt(layer, first + column * strides[across]) - layer.low) / (layer.high - layer.low);
          const level = 255 * Math.max(0, Math.min(1, share));
          for (let part = 0; part < 3; part++) picture.data[pixel + part] += level * layer.colour[part];
        }
        picture.data[pixel + 3] = 255;
      }
    }
    canvas.getContext("2d").putImageData(picture, 0, 0);
    plane.upright.style.left = `${(100 * (state.crosshair[across] + 0.5)) / width}%`;
    plane.level.style.bottom = `${(100 * (state.crosshair[up] + 0.5)) / height}%`;
    plane.slider.value = state.crosshair[normal];
    plane.title.textContent = `${NAMES[normal]} = ${centreMm(normal, state.crosshair[normal])} mm`;
    plane.slider.setAttribute("aria-valuetext", plane.title.textContent);
  }

  function readingsAt(cell) {
    const voxels = cell.map((index, axis) => [...new Set(voxelsOf(axis, index))].join("\u2013"));
    const values = layers.map((layer) => threeDigits(valueAt(layer, indexOf(cell))));
    return [...cell.map((index, axis) => centreMm(axis, index)), ...values, voxels.join(", ")];
  }

  function drawReadout() {
    const readings = {
      pointer: state.pointer ? readingsAt(cellUnder(state.pointer)) : [],
      crosshair: readingsAt(state.crosshair),
    };
    for (const [name, fields] of Object.entries(readout)) {
      fields.forEach((field, index) => (field.textContent = readings[name][index] ?? ""));
    }
  }

  // Round values between a window's ends, 1, 2 or 5 times a power of ten apart.
  function ticksOf({ low, high }) {
    const rough = (high - low) / TICKS;
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
    const first = Math.ceil(low / step);
    const count = Math.floor(high / step + 1e-9) - first + 1;
    return Array.from({ length: Math.min(count, TICKS + 1) }, (_, index) => (first + index) * step);
  }

  function drawColourBar(layer) {
    const ticks = ticksOf(layer).map((value) => {
      const text = value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 4 });
      const left = (100 * (value - layer.low)) / (layer.high - layer.low);
      return element("span", { className: "tick", style: `left: ${left}%` }, text);
    });
    layer.bar.replaceChildren(...ticks);
  }

  function draw() {
    PLANES.forEach(drawPlane);
    drawReadout();
  }

  // All three planes have one scale.
  function resize() {
    const widthPx = Math.max(planesRow.clientWidth - RULERS_PX, RULERS_PX) / (2 * shape[0] + shape[1]);
    const cellPx = Math.min(widthPx, (HEIGHT_SHARE * innerHeight) / Math.max(shape[1], shape[2]));
    for (const { canvas, ruler } of PLANES) {
      canvas.style.width = ruler.style.minWidth = `${cellPx * canvas.width}px`;
      canvas.style.height = `${cellPx * canvas.height}px`;
      canvas.style.imageRendering = cellPx >= 1 ? "pixelated" : "auto"; // which skips no cell
    }
  }

  // The controls

  // Strings among the children become text, never markup.
  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    if (tag === "input") made.autocomplete = "off"; // or Back would restore its setting, and not the picture
    made.append(...children);
    return made;
  }

  function table(headings, rows) {
    const head = element("tr", {}, ...headings.map((text) => element("th", {}, text)));
    return element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows));
  }

  function move(axis, index) {
    state.crosshair[axis] = within(axis, index);
    draw();
  }

  function listen(plane) {
    const { canvas, slider, normal, across, up } = plane;
    const step = (axis, by) => move(axis, state.crosshair[axis] + by);
    const keys = {
      ArrowRight: [across, 1],
      ArrowLeft: [across, -1],
      ArrowUp: [up, 1],
      ArrowDown: [up, -1],
      PageUp: [normal, 1],
      PageDown: [normal, -1],
    };
    let wheelPx = 0; // what the wheel has turned since the last step
    slider.oninput = () => move(normal, slider.valueAsNumber);
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      state.pointer = pointerAt(plane, event);
      if (event.buttons !== 1) return drawReadout();
      state.crosshair = cellUnder(state.pointer);
      draw();
    };
    canvas.onpointerleave = () => {
      state.pointer = null;
      drawReadout();
    };
    canvas.onwheel = (event) => {
      if (event.ctrlKey || !event.deltaY) return; // the browser's zoom, or a scroll sideways
      event.preventDefault();
      const isInPixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL;
      wheelPx += isInPixels ? event.deltaY : WHEEL_STEP_PX * Math.sign(event.deltaY);
      if (Math.abs(wheelPx) < WHEEL_STEP_PX) return;
      step(normal, -Math.sign(wheelPx));
      wheelPx = 0;
    };
    canvas.onkeydown = (event) => {
      if (!keys[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      step(...keys[event.key]);
    };
  }

  function ruler(axis, direction) {
    const [low, high] = [0, shape[axis] * block].map((face) => millimetres(axis, box[axis][0] + face - 0.5));
    const labels = [low, `${NAMES[axis]} (mm)`, high].map((text) => element("span", {}, text));
    return element("div", { className: `ruler ${direction}` }, ...labels);
  }

  function planePanel(plane) {
    const { normal, across, up } = plane;
    plane.canvas = element("canvas", { width: shape[across], height: shape[up], tabIndex: 0 });
    plane.canvas.setAttribute("aria-label", `The ${NAMES[across]}${NAMES[up]} plane`);
    plane.slider = element("input", { type: "range", min: 0, max: shape[normal] - 1 });
    plane.title = element("span", {});
    plane.upright = element("div", { className: "hair", style: "top: 0; height: 100%; width: 1px" });
    plane.level = element("div", { className: "hair", style: "left: 0; width: 100%; height: 1px" });
    plane.ruler = ruler(across, "across");
    listen(plane);
    const picture = element("div", { className: "picture" }, plane.canvas, plane.upright, plane.level);
    const label = element("label", {}, plane.title, plane.slider);
    return element("div", { className: "plane" }, label, ruler(up, "up"), picture, plane.ruler);
  }

  function readoutTable() {
    const places = [...NAMES].map((name) => `${name} (mm)`);
    const values = layers.map((layer) => `${layer.name} (${layer.unit})${block > 1 ? ", block mean" : ""}`);
    const headings = [...places, ...values, block > 1 ? "voxels" : "voxel"];
    const rows = ["pointer", "crosshair"].map((name) => {
      readout[name] = headings.map(() => element("td", {}));
      return element("tr", { id: `viewer-${name}` }, element("td", { className: "text" }, name), ...readout[name]);
    });
    return element("div", { id: "viewer-readout" }, table(["", ...headings], rows));
  }

  // A window that is empty or upside down is marked, and the last good one stays.
  function readWindow(layer) {
    const [low, high] = layer.fields.map((field) => field.valueAsNumber);
    for (const field of layer.fields) field.setCustomValidity(low < high ? "" : "Low must be less than high.");
    if (low < high) Object.assign(layer, { low, high });
    drawColourBar(layer);
  }

  function fitWindows() {
    const ceilings = layers.map(ceilingOf);
    const least = LEAST_WINDOW_SHARE * Math.max(...ceilings.slice(0, settings.tracers));
    layers.forEach((layer, index) => {
      const high = Math.max(ceilings[index], index < settings.tracers ? least : 0) || 1;
      layer.fields[0].value = 0;
      layer.fields[1].value = Number(high.toPrecision(2));
      readWindow(layer);
    });
  }

  function windowField(layer, end) {
    const field = element("input", { type: "number", step: "any" });
    field.setAttribute("aria-label", `${layer.name}, ${end} (${layer.unit})`);
    // On Enter or on leaving the field, so that a half-typed number is not drawn.
    field.onchange = () => {
      readWindow(layer);
      draw();
    };
    return field;
  }

  function hotSpotButton(layer) {
    const button = element("button", { type: "button", className: "hot-spot" }, "Go to its hot spot");
    button.onclick = () => {
      state.crosshair = brightestCell(layer);
      draw();
    };
    return button;
  }

  // A layer's switch, its colour bar and its window.
  function layerPanel(layer, index) {
    const colour = `rgb(${layer.colour.map((part) => Math.round(255 * part))})`;
    layer.bar = element("div", { className: "bar", style: `background: linear-gradient(90deg, #000, ${colour})` });
    layer.toggle = element("input", { type: "checkbox", checked: true, onchange: draw });
    layer.fields = ["low", "high"].map((end) => windowField(layer, end));
    const [low, high] = layer.fields;
    const heading = element("div", { className: "spread" }, element("label", {}, layer.toggle, layer.name));
    if (index < settings.tracers) heading.append(hotSpotButton(layer));
    const ends = element("div", { className: "spread" }, low, layer.unit, high);
    return element("div", { className: "layer" }, heading, layer.bar, ends);
  }

  function frameSlider() {
    const titles = ["the whole scan", ...settings.frames.map((span, index) => `frame ${index + 1}, ${span}`)];
    const title = element("span", {}, titles[0]);
    const slider = element("input", { id: "viewer-frame", type: "range", min: 0, max: titles.length - 1, value: 0 });
    slider.oninput = () => {
      state.frame = slider.valueAsNumber;
      title.textContent = titles[state.frame];
      slider.setAttribute("aria-valuetext", title.textContent);
      draw();
    };
    return element("label", {}, "Time", slider, title);
  }

  function build() {
    const fit = element("button", { id: "viewer-fit", type: "button" }, "Fit the windows");
    fit.onclick = () => {
      fitWindows();
      draw();
    };
    planesRow.append(...PLANES.map(planePanel));
    const time = settings.frames.length ? [frameSlider()] : [];
    const pictures = element("div", { id: "viewer-pictures" }, readoutTable(), ...time, planesRow);
    const controls = element("div", { id: "viewer-layers" }, ...layers.map(layerPanel), fit);
    body.prepend(element("div", { id: "viewer-columns" }, pictures, controls));
  }

  try {
    status.textContent = "Unpacking the images.";
    await unpack();
    build();
    fitWindows();
    state.crosshair = brightestCell(layers[0]);
    draw();
    body.hidden = false;
    status.hidden = true;
    resize();
    addEventListener("resize", resize);
  } catch (error) {
    status.textContent = `This browser cannot show the viewer (${error}). The still pictures do not need it.`;
  }
})();
