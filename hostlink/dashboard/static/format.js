// Numbers and durations as text, and elements that hold only text.

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** A message's commands are in backticks. */
export function sentence(tag, text, className = "") {
  const made = element(tag, "", className);
  made.append(...text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? element("code", part) : part)));
  return made;
}

/** Replace an element's children only if they differ, so that a selection or a focus survives. */
export function fill(parent, children) {
  const same = (child, index) => child.isEqualNode(parent.children[index]);
  if (children.length !== parent.children.length || !children.every(same)) parent.replaceChildren(...children);
}

export const byId = (id) => document.getElementById(id);

export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

export function metres(distance) {
  return distance < 1000 ? `${rounded(distance, distance < 100 ? 2 : 3)} m` : `${rounded(distance / 1000)} km`;
}

/** `value` with enough digits to show a change of `step`. */
export function toStep(value, step) {
  if (!Number.isFinite(value)) return "?";
  const decimals = step > 0 ? Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) : 2;
  if (decimals > 5 && Math.abs(value) < 1e-3) {
    const digits = Math.floor(Math.log10(Math.abs(value))) + decimals;
    return Math.abs(value) < step / 2 ? "0" : value.toExponential(Math.min(Math.max(digits, 0), 12));
  }
  return value.toFixed(Math.min(decimals, 12)).replace(/^-(0\.?0*)$/, "$1");
}

export function rounded(value, digits = 3) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "?";
}

export function duration(seconds) {
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function clock(seconds) {
  const two = (part) => String(Math.floor(part)).padStart(2, "0");
  const minutes = seconds / 60;
  return `${minutes < 60 ? Math.floor(minutes) : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`}:${two(seconds % 60)}`;
}

/** Round values from `low` to `high`, at most about `most` of them, each with its label. */
export function ticks(low, high, most) {
  const rough = (high - low) / Math.max(most, 1);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit >= rough);
  const first = Math.ceil(low / step);
  const count = Math.min(Math.floor(high / step) - first + 1, 100);
  return Array.from({ length: count || 0 }, (_, index) => (first + index) * step).map((value) => ({
    value,
    label: toStep(value, step),
  }));
}
