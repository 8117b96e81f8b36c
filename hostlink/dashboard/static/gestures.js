// Dragging, pinching, the wheel and the keys, as moves of a viewport.

const DRAG_PIXELS = 4; // a tap or a click that moves less only reads the map
const TAP_SHOWN_MS = 4000; // a finger has no way to leave the picture
const KEY_PIXELS = 40;
const WHEEL_PIXELS = [1, 32, 400]; // by the event's unit: pixels, lines or pages
const ZOOM_STEP = 1.5;

/** By the name of the key, which a button gives as its value. */
export const ACTIONS = new Map([
  ["ArrowLeft", (viewport) => viewport.pan(KEY_PIXELS, 0)],
  ["ArrowRight", (viewport) => viewport.pan(-KEY_PIXELS, 0)],
  ["ArrowUp", (viewport) => viewport.pan(0, KEY_PIXELS)],
  ["ArrowDown", (viewport) => viewport.pan(0, -KEY_PIXELS)],
  ["+", (viewport) => viewport.zoom(ZOOM_STEP)],
  ["=", (viewport) => viewport.zoom(ZOOM_STEP)],
  ["-", (viewport) => viewport.zoom(1 / ZOOM_STEP)],
  ["0", (viewport) => viewport.fit()],
  ["f", (viewport) => viewport.toggleFollowing()],
]);

/**
 * `locate` gives an event's place from the picture's middle. `move` is handed what to do to the viewport, and `point`
 * the pointer's place, or null when it leaves.
 */
export function listen(canvas, { locate, move, point }) {
  const pressed = new Map();
  let dragging = false;
  let tapEnds = 0;

  const grip = () => {
    const [one, other = one] = pressed.values();
    const gap = Math.hypot(one.right - other.right, one.down - other.down);
    return { right: (one.right + other.right) / 2, down: (one.down + other.down) / 2, gap };
  };

  canvas.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    clearTimeout(tapEnds);
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, locate(event));
    dragging = pressed.size > 1;
    point(locate(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    const [from, to] = [pressed.get(event.pointerId), locate(event)];
    clearTimeout(tapEnds);
    if (!from) return point(to);
    // While everything is shown, one finger belongs to the page's scrolling.
    const scrolls = event.pointerType === "touch" && getComputedStyle(canvas).touchAction !== "none";
    dragging ||= !scrolls && Math.hypot(to.right - from.right, to.down - from.down) >= DRAG_PIXELS;
    if (!dragging) return point(to);
    const before = grip();
    pressed.set(event.pointerId, to);
    const after = grip();
    move((viewport) => {
      if (before.gap && after.gap) viewport.zoom(after.gap / before.gap, before);
      if (pressed.size === 1 || viewport.mode !== "follow") viewport.pan(after.right - before.right, after.down - before.down);
    });
  });
  for (const kind of ["pointerup", "pointercancel"]) {
    canvas.addEventListener(kind, (event) => {
      pressed.delete(event.pointerId);
      const scrolled = kind === "pointercancel";
      if (event.pointerType !== "mouse") {
        clearTimeout(tapEnds);
        tapEnds = setTimeout(() => point(null), dragging || scrolled ? 0 : TAP_SHOWN_MS);
      }
      dragging &&= pressed.size > 0;
    });
  }
  canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && point(null));
  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      const pixels = event.deltaY * WHEEL_PIXELS[event.deltaMode] * (event.ctrlKey ? 5 : 1); // a touchpad's pinch is finer
      if (pixels) move((viewport) => viewport.zoom(2 ** Math.min(Math.max(-pixels / 300, -1), 1), locate(event)));
    },
    { passive: false },
  );
  canvas.addEventListener("dblclick", (event) => move((viewport) => viewport.zoom(2, locate(event))));
  canvas.addEventListener("keydown", (event) => {
    if (!ACTIONS.has(event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    move(ACTIONS.get(event.key));
  });
}
