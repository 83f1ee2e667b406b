// Slices in three planes. report/viewer.py packs the scene, and works out each plane's geometry.
// The box's axes run right, forwards and up; a plane is named by its normal among them.
"use strict";

const STICK_LENGTH = 0.95, STICK_WIDTH = 0.14; // voxels
const LEAST_FOR_STICKS = 6; // pixels a voxel, on opening
const WHEEL_STEP = 50; // pixels of scrolling a slice

const byId = (id) => document.getElementById(id);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

async function unpack(scene) {
  const zipped = Uint8Array.from(atob(scene.bytes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([zipped]).stream().pipeThrough(new DecompressionStream("gzip"));
  const bytes = new Int8Array(await new Response(stream).arrayBuffer());
  let at = 0, count = 0;
  const take = (length) => bytes.subarray(at, (at += length));
  const size = scene.shape[0] * scene.shape[1] * scene.shape[2];
  const rows = Int32Array.from(take(size), (inside) => (inside ? count++ : -1));
  const anatomy = take(size);
  const maps = Object.fromEntries(scene.maps.map((name) => [name, take(count)]));
  const peaks = Array.from({ length: scene.places }, () => [0, 1, 2, 3].map(() => take(count)));
  return { ...scene, rows, anatomy, maps, peaks };
}

// Each fibre of a voxel: its share of a full fibre, and its direction in the world.
function fibresAt(scene, voxel) {
  const row = scene.rows[voxel];
  return scene.peaks
    .filter(([shares]) => row >= 0 && shares[row] > 0)
    .map((arrays) => arrays.map((values) => values[row] / scene.levels))
    .map(([share, ...direction]) => ({ share, direction }));
}

function colourAt(scene, map, voxel) {
  if (map === "anatomy") return Array(3).fill((255 * scene.anatomy[voxel]) / scene.levels);
  if (map !== "directions") return scene.palettes[map][scene.maps[map][scene.rows[voxel]] ?? 0];
  const fibres = fibresAt(scene, voxel);
  return [0, 1, 2].map((axis) =>
    fibres.reduce((sum, fibre) => sum + 255 * fibre.share * Math.abs(fibre.direction[axis]), 0));
}

// At full brightness, and paled a little so that blue shows on black.
function stickColour(direction) {
  const sizes = direction.map(Math.abs), largest = Math.max(...sizes);
  return `rgb(${sizes.map((size) => Math.round(64 + (191 * size) / largest))})`;
}

class Pane {
  constructor(element, scene, cursor, redraw) {
    Object.assign(this, { element, scene, cursor });
    this.normal = Number(element.dataset.normal);
    this.axes = [0, 1, 2].filter((axis) => axis !== this.normal);
    this.size = this.axes.map((axis) => scene.shape[axis]);
    this.plane = scene.planes[this.normal];
    this.canvas = element.querySelector("canvas");
    this.slider = element.querySelector("input");
    this.slider.max = scene.shape[this.normal] - 1;
    this.listen(redraw);
  }

  listen(redraw) {
    const move = (axis, index) => {
      this.cursor[axis] = clamp(index, 0, this.scene.shape[axis] - 1);
    };
    this.slider.oninput = () => {
      move(this.normal, this.slider.valueAsNumber);
      redraw();
    };
    this.canvas.onclick = (event) => {
      const point = new DOMPoint(event.offsetX, event.offsetY);
      const { x, y } = this.toScreen.inverse().transformPoint(point);
      [x, y].forEach((index, side) => move(this.axes[side], Math.floor(index)));
      this.slider.focus({ preventScroll: true });
      redraw();
    };
    let turned = 0;
    this.canvas.onwheel = (event) => {
      if (document.activeElement !== this.slider || event.ctrlKey) return; // the page's to handle
      event.preventDefault();
      turned += event.deltaY;
      if (Math.abs(turned) < WHEEL_STEP) return;
      move(this.normal, this.cursor[this.normal] - Math.sign(turned));
      turned = 0;
      redraw();
    };
    this.element.querySelector("button").onclick = () => {
      this.enlarge();
      redraw();
    };
  }

  // The button goes, so the slider takes the focus.
  enlarge() {
    document.querySelector(".pane.large").classList.remove("large");
    this.element.classList.add("large");
    this.slider.focus({ preventScroll: true });
  }

  // From voxels (across, up) to the canvas, whose y points down. A zoom closes in on the cursor.
  get toScreen() {
    const [[a, b], [c, d]] = this.plane.steps, [across, up] = this.size;
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const extent = (first, second) => Math.abs(first) * across + Math.abs(second) * up;
    const zoom = this.element.classList.contains("large") ? byId("zoom").valueAsNumber : 1;
    const scale = zoom * Math.min(width / extent(a, c), height / extent(b, d));
    const [x, y] = this.size.map((length, side) =>
      clamp(this.cursor[this.axes[side]] + 0.5, length / 2 / zoom, length - length / 2 / zoom));
    return new DOMMatrix([scale * a, -scale * b, scale * c, -scale * d, width / 2, height / 2])
      .translate(-x, -y);
  }

  *voxels() {
    const place = [...this.cursor], [, depth, height] = this.scene.shape;
    for (let up = 0; up < this.size[1]; up++) {
      for (let across = 0; across < this.size[0]; across++) {
        [place[this.axes[0]], place[this.axes[1]]] = [across, up];
        yield [across, up, (place[0] * depth + place[1]) * height + place[2]];
      }
    }
  }

  draw() {
    this.slider.value = this.cursor[this.normal];
    this.element.querySelector("output").value = this.plane.captions[this.cursor[this.normal]];
    this.canvas.width = this.canvas.clientWidth * devicePixelRatio;
    this.canvas.height = this.canvas.clientHeight * devicePixelRatio;
    const context = this.canvas.getContext("2d"), matrix = this.toScreen;
    context.scale(devicePixelRatio, devicePixelRatio);
    const pixels = Math.sqrt(Math.abs(matrix.a * matrix.d - matrix.b * matrix.c));
    const large = this.element.classList.contains("large");
    const sticks = byId("sticks").checked && large;
    this.drawMap(context, matrix, sticks ? 0.35 : 1);
    if (sticks) this.drawSticks(context, matrix, pixels);
    this.drawCursor(context, matrix);
  }

  drawMap(context, matrix, opacity) {
    const image = new ImageData(...this.size), map = byId("map").value;
    for (const [across, up, voxel] of this.voxels()) {
      image.data.set([...colourAt(this.scene, map, voxel), 255], 4 * (up * image.width + across));
    }
    const bitmap = new OffscreenCanvas(...this.size);
    bitmap.getContext("2d").putImageData(image, 0, 0);
    context.save();
    context.transform(matrix.a, matrix.b, matrix.c, matrix.d, matrix.e, matrix.f);
    Object.assign(context, { imageSmoothingEnabled: false, globalAlpha: opacity });
    context.drawImage(bitmap, 0, 0);
    context.restore();
  }

  drawSticks(context, matrix, pixels) {
    Object.assign(context, { lineCap: "round", lineWidth: Math.max(STICK_WIDTH * pixels, 1) });
    const [right, upwards] = this.plane.screen;
    for (const [across, up, voxel] of this.voxels()) {
      const { x, y } = matrix.transformPoint({ x: across + 0.5, y: up + 0.5 });
      for (const { share, direction } of fibresAt(this.scene, voxel).reverse()) {
        const half = (STICK_LENGTH * pixels * Math.cbrt(Math.min(share, 1))) / 2;
        const dx = half * dot(direction, right), dy = -half * dot(direction, upwards);
        context.strokeStyle = stickColour(direction);
        line(context, { x: x - dx, y: y - dy }, { x: x + dx + 0.01, y: y + dy }); // or no dot
      }
    }
  }

  drawCursor(context, matrix) {
    const [x, y] = this.axes.map((axis) => this.cursor[axis] + 0.5);
    const at = (x, y) => matrix.transformPoint({ x, y });
    Object.assign(context, { lineWidth: 1, strokeStyle: "#ffffff40" });
    line(context, at(x, 0), at(x, this.size[1]));
    line(context, at(0, y), at(this.size[0], y));
  }
}

function line(context, from, to) {
  context.beginPath();
  context.moveTo(from.x, from.y);
  context.lineTo(to.x, to.y);
  context.stroke();
}

async function start() {
  const scene = await unpack(JSON.parse(byId("scene").textContent));
  const cursor = scene.planes.map((plane) => plane.start), viewer = byId("viewer");
  const panes = [...viewer.querySelectorAll(".pane")].map((e) => new Pane(e, scene, cursor, redraw));
  function redraw() {
    for (const key of viewer.querySelectorAll(".key")) {
      key.hidden = key.dataset.map !== byId("map").value;
    }
    for (const pane of panes) pane.draw();
  }
  viewer.hidden = false;
  // Start close enough to see the sticks.
  const { a, b } = panes[0].toScreen;
  byId("zoom").value = Math.ceil((2 * LEAST_FOR_STICKS) / Math.hypot(a, b)) / 2;
  // The sticks dim the map beneath them, so over a map with a key they are off until asked for.
  const hasSticks = new Map([[true, false], [false, true]]), hasKey = () => byId("map").value in scene.maps;
  function showMap() {
    byId("sticks").checked = hasSticks.get(hasKey());
    byId("shown").textContent = "";
    redraw();
  }
  byId("map").oninput = showMap;
  byId("sticks").oninput = () => {
    hasSticks.set(hasKey(), byId("sticks").checked);
    redraw();
  };
  byId("zoom").oninput = window.onresize = redraw;

  function goTo(volume, slice) {
    const { normal, indices } = scene.stored, isHeld = `before-${volume}` in scene.maps;
    cursor[normal] = indices[slice] ?? cursor[normal];
    byId("map").value = isHeld ? `before-${volume}` : "nmse" in scene.maps ? "nmse" : "directions";
    byId("zoom").value = 1;
    hasSticks.set(true, false);
    panes.find((pane) => pane.normal === normal).enlarge();
    showMap();
    byId("shown").textContent = isHeld
      ? `Volume ${volume}, as measured. The next entry under Map shows it as it should be.`
      : `This page holds only the worst volumes that a finding names, and not volume ${volume}. Here is the same slice of the fit.`;
    viewer.scrollIntoView();
  }
  for (const link of document.querySelectorAll("a[data-volume]")) {
    link.onclick = (event) => {
      event.preventDefault();
      goTo(link.dataset.volume, link.dataset.slice);
    };
  }
  const cells = document.querySelector("#residuals image");
  cells?.parentNode.addEventListener("click", (event) => {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(cells.getScreenCTM().inverse());
    const within = (at, length) => clamp(Math.floor(at), 0, length.baseVal.value - 1);
    goTo(within(x, cells.width), within(y, cells.height));
  });
  byId("residuals")?.classList.add("live");
  redraw();
  byId("stills").classList.add("on-paper");
}

start();
