// One view of the floor on a canvas: a layer of the map, the track, the robot, and a colour bar below.

import { rounded, ticks } from "./format.js";
import { listen } from "./gestures.js";

const SIGMAS_95 = Math.sqrt(-2 * Math.log(0.05));
const FONT = "13px system-ui, sans-serif";
const CASING = "#101418";
const NEXT_COLOUR = "#5ce1ff";
const [LEFT, TOP, FOOT] = [48, 4, 36]; // the margins round the picture, in pixels
const RECENT_S = 15; // so much of the track is drawn boldly, and the rest thinly so that the map shows
const MOST_PAINTED_PIXELS = 200_000;

/** The 95% ellipse of a pose: its two radii in metres, and the long one's direction. */
export function ellipse({ varX, covXY, varY }) {
  const middle = (varX + varY) / 2;
  const gap = Math.hypot((varX - varY) / 2, covXY);
  const radius = (variance) => SIGMAS_95 * Math.sqrt(Math.max(variance, 0));
  return { long: radius(middle + gap), short: radius(middle - gap), angle: Math.atan2(2 * covXY, varX - varY) / 2 };
}

/** The part of the floor that holds the mapped ground and every pose. */
export function extent(map, poses) {
  const box = map ? { ...map.edges } : { left: Infinity, right: -Infinity, bottom: Infinity, top: -Infinity };
  const margin = map ? map.spacing / 2 : 0.5;
  for (const { x, y } of poses) {
    box.left = Math.min(box.left, x - margin);
    box.right = Math.max(box.right, x + margin);
    box.bottom = Math.min(box.bottom, y - margin);
    box.top = Math.max(box.top, y + margin);
  }
  return box.left < box.right ? box : { left: -1, right: 1, bottom: -1, top: 1 };
}

/**
 * A layer's value at a point, from the first of `grids` that reaches it. Between sites it is read as the estimator
 * reads it, from those that are mapped. NaN if the nearest site is not.
 */
export function valueAt(grids, id, x, y) {
  for (const { x0, y0, nx, ny, spacing, [id]: layer } of grids) {
    const across = (x - x0) / spacing;
    const up = (y - y0) / spacing;
    if (!(across >= -0.5 && up >= -0.5 && across <= nx - 0.5 && up <= ny - 0.5)) continue;
    const column = Math.min(Math.max(across, 0), nx - 1);
    const row = Math.min(Math.max(up, 0), ny - 1);
    if (Number.isNaN(layer.shares[Math.round(row) * nx + Math.round(column)])) return NaN;
    let sum = 0;
    let total = 0;
    for (let j = Math.floor(row); j <= Math.ceil(row); j++) {
      for (let i = Math.floor(column); i <= Math.ceil(column); i++) {
        const share = layer.shares[j * nx + i];
        if (Number.isNaN(share)) continue;
        const weight = (1 - Math.abs(column - i)) * (1 - Math.abs(row - j));
        sum += weight * share;
        total += weight;
      }
    }
    return layer.low + (sum / total) * (layer.high - layer.low);
  }
  return NaN;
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

/** A canvas of `width` by `height` pixels, each coloured by its share of the scale. Row 0 is at the bottom, and NaN is clear. */
function paint(shareAt, width, height, scale) {
  const pixels = new ImageData(width, height);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const rgb = scale[Math.round(255 * Math.min(Math.max(shareAt(column, row), 0), 1))];
      const at = 4 * ((height - 1 - row) * width + column);
      if (!rgb) continue;
      for (let part = 0; part < 3; part++) pixels.data[at + part] = rgb[part];
      pixels.data[at + 3] = 255;
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

export class Floor {
  #id;
  #canvas;
  #bar;
  #scale;
  #states;
  #painted = { key: [], image: null };

  /** `move` and `point` are as for the gestures' `listen`. */
  constructor(figure, scale, states, { move, point }) {
    [this.#canvas, this.#bar] = figure.querySelectorAll("canvas");
    [this.#id, this.#scale, this.#states] = [figure.id, scale, states];
    const locate = ({ offsetX, offsetY }) => {
      const [across, tall] = this.size;
      return { right: offsetX - LEFT - across / 2, down: offsetY - TOP - tall / 2 };
    };
    listen(this.#canvas, { locate, move, point });
  }

  get isShown() {
    return this.#canvas.clientWidth > 0;
  }

  /** Of the picture, without its axes. */
  get size() {
    return [Math.max(this.#canvas.clientWidth - LEFT, 1), Math.max(this.#canvas.clientHeight - TOP - FOOT, 1)];
  }

  /** `grids` are the map at its finest first, and as a whole last. `north` is its direction on the floor, if known. */
  draw({ viewport, grids, trail, pose, next, probe, north }) {
    if (!this.isShown) return;
    const { pen, colour } = begin(this.#canvas);
    const { box, perMetre, width: across, height: tall } = viewport;
    if (!(perMetre > 0)) return;
    const px = (x) => LEFT + (x - box.left) * perMetre;
    const py = (y) => TOP + (box.top - y) * perMetre;
    const frame = new Path2D();
    frame.roundRect(LEFT, TOP, across, tall, 8);
    const lines = drawAxes(pen, viewport, px, py, colour("muted"));
    pen.clip(frame);
    lines.addPath(frame);
    pen.globalAlpha = 0.22;
    stroke(pen, lines, colour("muted"), 1);
    pen.globalAlpha = 1;
    if (grids.length) pen.drawImage(this.#image(grids, viewport), LEFT, TOP, across, tall);
    this.#drawTrail(pen, trail, px, py);
    if (next) drawTarget(pen, px(next[0]), py(next[1]));
    if (pose) this.#drawRobot(pen, pose, px(pose.x), py(pose.y), perMetre);
    if (north !== null) drawNorth(pen, LEFT + across - 26, TOP + 26, north);
    if (probe) {
      stroke(pen, circle(px(probe.x), py(probe.y), 4), `${CASING}90`, 3.5);
      stroke(pen, circle(px(probe.x), py(probe.y), 4), "#fff", 1.5);
    }
    this.#drawBar(grids.at(-1)?.[this.#id], grids.at(-1)?.channel.unit, LEFT, across);
  }

  /** Values are interpolated before they are coloured, so that no colour appears that the bar lacks. */
  #image(grids, { box, width, height }) {
    const { left, right, bottom, top } = box;
    const key = [grids[0], grids.at(-1), left, right, bottom, top, width, height];
    if (key.some((part, index) => part !== this.#painted.key[index])) {
      const coarse = Math.max(Math.sqrt((width * height) / MOST_PAINTED_PIXELS), 1);
      const [columns, rows] = [Math.ceil(width / coarse), Math.ceil(height / coarse)];
      const { low, high } = grids.at(-1)[this.#id];
      const shareAt = (column, row) => {
        const x = left + ((column + 0.5) / columns) * (right - left);
        const y = bottom + ((row + 0.5) / rows) * (top - bottom);
        return (valueAt(grids, this.#id, x, y) - low) / (high - low);
      };
      this.#painted = { key, image: paint(shareAt, columns, rows, this.#scale) };
    }
    return this.#painted.image;
  }

  #drawTrail(pen, trail, px, py) {
    const recent = trail.findLastIndex((pose) => pose.elapsed < trail.at(-1).elapsed - RECENT_S);
    for (const [part, width, opacity] of [[trail.slice(0, recent + 1), 0.8, 0.55], [trail.slice(Math.max(recent, 0)), 1.8, 1]]) {
      const whole = new Path2D();
      const byState = this.#states.map(() => new Path2D());
      part.forEach((pose, index) => {
        const before = part[index - 1];
        if (before?.piece !== pose.piece) return;
        for (const path of [whole, byState[pose.state]]) {
          if (part[index - 2]?.piece !== pose.piece || (path !== whole && before.state !== pose.state)) {
            path.moveTo(px(before.x), py(before.y));
          }
          path.lineTo(px(pose.x), py(pose.y));
        }
      });
      pen.globalAlpha = opacity;
      stroke(pen, whole, `${CASING}b0`, 2 * width);
      byState.forEach((path, state) => stroke(pen, path, this.#states[state].colour, width));
    }
    pen.globalAlpha = 1;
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

  #drawBar(layer, unit, left, across) {
    const { pen, width, colour } = begin(this.#bar);
    if (!layer) return;
    const length = across - Math.min(unit ? pen.measureText(unit).width + 14 : 0, across / 3);
    const start = left;
    Object.assign(pen, { fillStyle: colour("ink"), textAlign: "right", textBaseline: "middle", font: `bold ${FONT}` });
    pen.fillText(unit, width, 8, across / 3 - 6);
    pen.font = FONT;
    pen.drawImage(paint((column) => column / 255, 256, 1, this.#scale), start, 2, length, 10);
    Object.assign(pen, { fillStyle: colour("muted"), textAlign: "center", textBaseline: "top" });
    for (const tick of ticks(layer.low, layer.high, length / 60)) {
      const x = start + (length * (tick.value - layer.low)) / (layer.high - layer.low);
      const half = pen.measureText(tick.label).width / 2;
      pen.fillRect(x - 0.5, 12, 1, 4);
      pen.fillText(tick.label, Math.min(Math.max(x, half), width - half), 18);
    }
  }
}

/** The labels and the names of both axes. Returns the lines that go with them. */
function drawAxes(pen, { box, width, height }, px, py, ink) {
  const origin = (low, high) => {
    const unit = 10 ** Math.ceil(Math.log10(high - low));
    return Math.abs(low) > 100 * unit || (Math.abs(low) > 1e4 && unit < 1e4) ? Math.floor(low / unit) * unit : 0;
  };
  const [originX, originY] = [origin(box.left, box.right), origin(box.bottom, box.top)];
  const name = (axis, from) => (from ? `${axis} ${from > 0 ? "−" : "+"} ${rounded(Math.abs(from), 12)} (m)` : `${axis} (m)`);
  const lines = new Path2D();
  Object.assign(pen, { fillStyle: ink, textAlign: "center", textBaseline: "top" });
  for (const tick of ticks(box.left - originX, box.right - originX, width / 55)) {
    const x = px(tick.value + originX);
    if (x + pen.measureText(tick.label).width / 2 < LEFT + width) pen.fillText(tick.label, x, TOP + height + 5);
    lines.addPath(new Path2D(`M${x} ${TOP}v${height}`));
  }
  pen.fillText(name("x", originX), LEFT + width / 2, TOP + height + 21);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(name("y", originY), -TOP - height / 2, 1);
  pen.restore();
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (const tick of ticks(box.bottom - originY, box.top - originY, height / 55)) {
    const y = py(tick.value + originY);
    pen.fillText(tick.label, LEFT - 5, Math.max(y, 7), LEFT - 20);
    lines.addPath(new Path2D(`M${LEFT} ${y}h${width}`));
  }
  return lines;
}

function circle(x, y, radius) {
  const path = new Path2D();
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}

function drawNorth(pen, x, y, direction) {
  pen.save();
  pen.translate(x, y);
  pen.fillStyle = "#ffffffe0";
  pen.fill(circle(0, 0, 20));
  stroke(pen, circle(0, 0, 20), CASING, 1);
  pen.rotate(Math.PI / 2 - direction);
  Object.assign(pen, { fillStyle: CASING, textAlign: "center", textBaseline: "top", font: `bold ${FONT}` });
  pen.fill(new Path2D("M0 -17 L7 0 L0 -4 L-7 0 Z"));
  pen.fillText("N", 0, 3);
  pen.restore();
}

function drawTarget(pen, x, y) {
  const target = circle(x, y, 8);
  target.addPath(new Path2D(`M${x - 14} ${y}h9m10 0h9M${x} ${y - 14}v9m0 10v9`));
  stroke(pen, target, CASING, 5);
  stroke(pen, target, NEXT_COLOUR, 2.2);
}
