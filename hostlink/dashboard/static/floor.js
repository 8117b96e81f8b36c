// One view of the floor on a canvas: a layer of the map, the track, the robot, and a colour bar below.

import { ticks } from "./format.js";

const SIGMAS_95 = Math.sqrt(-2 * Math.log(0.05));
const FONT = "11px system-ui, sans-serif";
const CASING = "#101418";
const NEXT_COLOUR = "#5ce1ff";

/** The 95% ellipse of a pose: its two radii in metres, and the long one's direction. */
export function ellipse({ varX, covXY, varY }) {
  const middle = (varX + varY) / 2;
  const gap = Math.hypot((varX - varY) / 2, covXY);
  const radius = (variance) => SIGMAS_95 * Math.sqrt(Math.max(variance, 0));
  return { long: radius(middle + gap), short: radius(middle - gap), angle: Math.atan2(2 * covXY, varX - varY) / 2 };
}

/** The outer edges of a map's cells. */
function edges(map) {
  const [left, bottom] = [map.x0 - map.spacing / 2, map.y0 - map.spacing / 2];
  return { left, bottom, right: left + map.nx * map.spacing, top: bottom + map.ny * map.spacing };
}

/** The part of the floor that holds the map and every pose. */
export function extent(map, poses) {
  const box = map ? edges(map) : { left: Infinity, right: -Infinity, bottom: Infinity, top: -Infinity };
  const margin = map ? map.spacing / 2 : 0.5;
  for (const { x, y } of poses) {
    box.left = Math.min(box.left, x - margin);
    box.right = Math.max(box.right, x + margin);
    box.bottom = Math.min(box.bottom, y - margin);
    box.top = Math.max(box.top, y + margin);
  }
  return box.left < box.right ? box : { left: -1, right: 1, bottom: -1, top: 1 };
}

/** A layer's value at a point, between sites as the estimator reads it. Null off the map. */
export function valueAt(map, layer, { x, y }) {
  const [column, row] = [(x - map.x0) / map.spacing, (y - map.y0) / map.spacing];
  if (!(column >= -0.5 && row >= -0.5 && column <= map.nx - 0.5 && row <= map.ny - 0.5)) return null;
  const between = (place, size, read) => {
    const inside = Math.min(Math.max(place, 0), size - 1);
    const below = Math.floor(inside);
    return read(below) + (inside - below) * (read(Math.ceil(inside)) - read(below));
  };
  const share = between(row, map.ny, (j) => between(column, map.nx, (i) => layer.shares[j * map.nx + i]));
  return layer.low + share * (layer.high - layer.low);
}

/** Size a canvas to its box on the screen, clear it, and give a context in CSS pixels. */
function begin(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  [canvas.width, canvas.height] = [Math.round(width * ratio), Math.round(height * ratio)];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: FONT, lineJoin: "round", lineCap: "round" });
  const theme = getComputedStyle(canvas);
  return { pen, width, height, colour: (name) => theme.getPropertyValue(`--${name}`) };
}

function stroke(pen, path, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.stroke(path);
}

/** A canvas of `width` by `height` pixels, each coloured by its share of the scale. Row 0 is at the bottom. */
function paint(shareAt, width, height, scale) {
  const pixels = new ImageData(width, height);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const rgb = scale[Math.round(255 * shareAt(column, row))];
      const at = 4 * ((height - 1 - row) * width + column);
      if (rgb) [pixels.data[at], pixels.data[at + 1], pixels.data[at + 2], pixels.data[at + 3]] = [...rgb, 255];
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

export class Floor {
  #canvas;
  #bar;
  #scale;
  #states;
  #painted = { layer: null, image: null };
  #toFloor = () => null;

  /** `onPoint` is told the floor position under the pointer, or null when it leaves. */
  constructor(figure, scale, states, onPoint) {
    [this.#canvas, this.#bar] = figure.querySelectorAll("canvas");
    [this.#scale, this.#states] = [scale, states];
    for (const kind of ["pointermove", "pointerdown"]) {
      this.#canvas.addEventListener(kind, (event) => onPoint(this.#toFloor(event.offsetX, event.offsetY)));
    }
    this.#canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && onPoint(null));
  }

  draw({ box, map, layer, trail, pose, next, probe }) {
    const shape = (box.right - box.left) / (box.top - box.bottom);
    this.#canvas.style.setProperty("--shape", Math.min(Math.max(shape, 0.7), 2.2).toFixed(1));
    const { pen, width, height, colour } = begin(this.#canvas);
    const origin = (low, high) => {
      const unit = 10 ** Math.ceil(Math.log10(high - low));
      return Math.abs(low) > 100 * unit || (Math.abs(low) > 1e4 && unit < 1e4) ? Math.floor(low / unit) * unit : 0;
    };
    const [originX, originY] = [origin(box.left, box.right), origin(box.bottom, box.top)];
    const [gutter, foot] = [46, 32];
    const perMetre = Math.min((width - gutter) / (box.right - box.left), (height - foot - 4) / (box.top - box.bottom));
    if (!(perMetre > 0)) return;
    const [across, tall] = [perMetre * (box.right - box.left), perMetre * (box.top - box.bottom)];
    const [left, top] = [gutter + (width - gutter - across) / 2, 4 + (height - foot - 4 - tall) / 2];
    const px = (x) => left + (x - box.left) * perMetre;
    const py = (y) => top + (box.top - y) * perMetre;
    this.#toFloor = (x, y) => ({ x: box.left + (x - left) / perMetre, y: box.top - (y - top) / perMetre });

    const name = (axis, from) => (from ? `${axis} ${from > 0 ? "−" : "+"} ${Math.abs(from)} (m)` : `${axis} (m)`);
    Object.assign(pen, { fillStyle: colour("muted"), textAlign: "center", textBaseline: "top" });
    for (const tick of ticks(box.left - originX, box.right - originX, across / 55)) {
      if (px(tick.value + originX) < width - 10) pen.fillText(tick.label, px(tick.value + originX), top + tall + 5);
    }
    pen.fillText(name("x", originX), left + across / 2, top + tall + 19);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(name("y", originY), -top - tall / 2, left - gutter + 1);
    pen.restore();
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const tick of ticks(box.bottom - originY, box.top - originY, tall / 55)) {
      pen.fillText(tick.label, left - 6, py(tick.value + originY));
    }

    pen.beginPath();
    pen.roundRect(left, top, across, tall, 8);
    pen.fillStyle = colour("well");
    pen.fill();
    pen.clip();
    if (layer) {
      const cells = edges(map);
      pen.drawImage(this.#image(map, layer), px(cells.left), py(cells.top), map.nx * map.spacing * perMetre, map.ny * map.spacing * perMetre);
    }
    this.#drawTrail(pen, trail, px, py);
    if (next) drawTarget(pen, px(next[0]), py(next[1]));
    if (pose) this.#drawRobot(pen, pose, px(pose.x), py(pose.y), perMetre);
    if (probe) stroke(pen, circle(px(probe.x), py(probe.y), 4), "#fff", 1.5);
    this.#drawBar(layer, left, across);
  }

  /** Values are interpolated before they are coloured, so that no colour appears that the bar lacks. */
  #image(map, layer) {
    if (this.#painted.layer !== layer) {
      const fine = Math.ceil(240 / Math.max(map.nx, map.ny));
      const place = (pixel) => ((pixel + 0.5) / fine - 0.5) * map.spacing;
      const shares = { shares: layer.shares, low: 0, high: 1 };
      const shareAt = (column, row) => valueAt(map, shares, { x: map.x0 + place(column), y: map.y0 + place(row) });
      this.#painted = { layer, image: paint(shareAt, map.nx * fine, map.ny * fine, this.#scale) };
    }
    return this.#painted.image;
  }

  #drawTrail(pen, trail, px, py) {
    const whole = new Path2D();
    const byState = this.#states.map(() => new Path2D());
    trail.forEach((pose, index) => {
      const before = trail[index - 1];
      if (before?.piece !== pose.piece) return;
      for (const path of [whole, byState[pose.state]]) {
        if (trail[index - 2]?.piece !== pose.piece || (path !== whole && before.state !== pose.state)) {
          path.moveTo(px(before.x), py(before.y));
        }
        path.lineTo(px(pose.x), py(pose.y));
      }
    });
    stroke(pen, whole, "#ffffffd0", 3.4);
    byState.forEach((path, state) => stroke(pen, path, this.#states[state].colour, 1.8));
  }

  #drawRobot(pen, pose, x, y, perMetre) {
    const { long, short, angle } = ellipse(pose);
    if (Number.isFinite(long)) {
      const outline = new Path2D();
      outline.ellipse(x, y, long * perMetre, short * perMetre, -angle, 0, 2 * Math.PI);
      pen.fillStyle = "#ffffff30";
      pen.fill(outline);
      stroke(pen, outline, `${CASING}90`, 3.5);
      stroke(pen, outline, "#fff", 1.5);
    }
    pen.save();
    pen.translate(x, y);
    pen.rotate(-pose.heading);
    const arrow = new Path2D("M10 0 L-7 7 L-3.5 0 L-7 -7 Z");
    stroke(pen, arrow, CASING, 3);
    pen.fillStyle = "#fff";
    pen.fill(arrow);
    pen.restore();
  }

  #drawBar(layer, left, across) {
    const { pen, width, colour } = begin(this.#bar);
    if (!layer) return;
    const length = Math.max(across, Math.min(220, width));
    const start = Math.min(Math.max(left + (across - length) / 2, 0), width - length);
    pen.drawImage(paint((column) => column / 255, 256, 1, this.#scale), start, 2, length, 10);
    Object.assign(pen, { fillStyle: colour("muted"), textAlign: "center", textBaseline: "top" });
    for (const tick of ticks(layer.low, layer.high, length / 68)) {
      const x = start + (length * (tick.value - layer.low)) / (layer.high - layer.low);
      const half = pen.measureText(tick.label).width / 2;
      pen.fillRect(x - 0.5, 12, 1, 4);
      pen.fillText(tick.label, Math.min(Math.max(x, half), width - half), 19);
    }
  }
}

function circle(x, y, radius) {
  const path = new Path2D();
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}

function drawTarget(pen, x, y) {
  const target = circle(x, y, 8);
  target.addPath(new Path2D(`M${x - 14} ${y}h9m10 0h9M${x} ${y - 14}v9m0 10v9`));
  stroke(pen, target, CASING, 5);
  stroke(pen, target, NEXT_COLOUR, 2.2);
}
