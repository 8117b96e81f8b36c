// Which part of the floor is shown. Both pictures share one viewport.

const FOLLOWED_CELLS = 60; // across the picture, when following begins from the whole map
const FEWEST_CELLS = 3;
const MOST_EXTENTS = 8; // how far out the user can zoom

export class Viewport {
  /** "fit" shows everything, "follow" keeps the robot in the middle, and "free" stays where the user put it. */
  mode = "fit";
  x = 0; // the middle, in metres
  y = 0;
  perMetre = 1; // in CSS pixels
  width = 1;
  height = 1;
  #fitted = null;
  #cell = 1;

  /** Take in what there is to show. The fitted box only grows, so that a map that shrinks moves nothing. */
  cover(box, cell) {
    const held = this.#fitted ?? box;
    this.#cell = cell;
    this.#fitted = {
      left: Math.min(box.left, held.left),
      right: Math.max(box.right, held.right),
      bottom: Math.min(box.bottom, held.bottom),
      top: Math.max(box.top, held.top),
    };
  }

  /** Settle on a picture of this size, before it is drawn. */
  place(width, height, pose) {
    Object.assign(this, { width, height });
    if (this.mode === "fit") {
      const { left, right, bottom, top } = this.#fitted;
      Object.assign(this, { x: (left + right) / 2, y: (bottom + top) / 2, perMetre: this.#fittingScale() });
    } else if (this.mode === "follow" && Number.isFinite(pose?.x) && Number.isFinite(pose.y)) {
      Object.assign(this, { x: pose.x, y: pose.y });
    }
  }

  get box() {
    const [across, tall] = [this.width / this.perMetre / 2, this.height / this.perMetre / 2];
    return { left: this.x - across, right: this.x + across, bottom: this.y - tall, top: this.y + tall };
  }

  /** The floor at a point that is given in pixels right of and below the middle. */
  toFloor({ right, down }) {
    return { x: this.x + right / this.perMetre, y: this.y - down / this.perMetre };
  }

  /** Left, right, bottom and top of a window round the picture, rounded so that a small move leaves it as it is. */
  get window() {
    const { left, right, bottom, top } = this.box;
    const unit = 2 ** Math.floor(Math.log2(Math.max(right - left, top - bottom) / 6));
    return [Math.floor(left / unit), Math.ceil(right / unit), Math.floor(bottom / unit), Math.ceil(top / unit)].map((count) => count * unit);
  }

  /** Drag the floor by this many pixels. */
  pan(right, down) {
    Object.assign(this, this.toFloor({ right: -right, down: -down }), { mode: "free" });
  }

  /** The floor under `about` stays there, unless the robot is being followed. */
  zoom(factor, about = { right: 0, down: 0 }) {
    if (!this.#fitted) return;
    const [held, fitting] = [this.toFloor(about), this.#fittingScale()];
    const closest = Math.max(this.#scaleFor(FEWEST_CELLS), 4 * fitting);
    this.perMetre = Math.min(Math.max(this.perMetre * factor, Math.min(fitting / MOST_EXTENTS, this.perMetre)), closest);
    if (this.mode === "follow") return;
    Object.assign(this, held);
    this.pan(about.right, about.down);
  }

  fit() {
    [this.mode, this.#fitted] = ["fit", null];
  }

  toggleFollowing() {
    if (this.mode === "fit") this.perMetre = Math.max(this.perMetre, this.#scaleFor(FOLLOWED_CELLS));
    this.mode = this.mode === "follow" ? "free" : "follow";
  }

  #scaleFor(cells) {
    return Math.min(this.width, this.height) / (cells * this.#cell);
  }

  #fittingScale() {
    const { left, right, bottom, top } = this.#fitted;
    return Math.min(this.width / (right - left), this.height / (top - bottom));
  }
}
