// The page's words and lists. Whatever a robot sent goes in as text, never as markup.

import { byId, duration, element, fill, rounded, sentence, toStep, withUnit } from "./format.js";

const MOST_ROWS = 200;
const MOST_HEADLINES = 3; // the rest are a tap away, so that the map stays on a phone's screen

const entries = (table) => Object.entries(table).slice(0, MOST_ROWS);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function row(name, value = "", tone = "") {
  const item = element("li", "", tone);
  item.append(element("span", name), element("span", value));
  return item;
}

/** The top of the page, which says whether the robot is working. */
export function showCondition(condition) {
  if (!condition) return;
  const { tone, label, lines, notes } = condition;
  Object.assign(byId("age"), { textContent: label, className: `pill ${tone}` });
  byId("alarm").className = lines[0].tone;
  fill(byId("headlines"), lines.slice(0, MOST_HEADLINES).map((line) => sentence("li", line.title)));
  const advice = lines.map((line) => sentence("li", line.advice ? `${line.title}. ${line.advice}` : line.title));
  fill(byId("advice"), [...advice, ...notes.map((note) => sentence("li", note, "note"))]);
  const unseen = lines.length - MOST_HEADLINES;
  const hasProblem = ["warn", "bad"].includes(lines[0].tone);
  byId("more").textContent = unseen > 0 ? `${unseen} more` : hasProblem ? "Details" : notes.length ? counted(notes.length, "note") : "";
}

/** A label on the map: that it is `old`, or else a `note` on which map it is. */
export function showStamp(old, note) {
  Object.assign(byId("stamp"), { textContent: old || note, className: old ? "bad" : "", hidden: !(old || note) });
  document.body.classList.toggle("stale", Boolean(old));
}

/** A row of buttons, one pressed. Each carries its index as its value. */
export function showChips(id, names, chosen, tones = []) {
  const parent = byId(id);
  if (names.length !== parent.children.length) parent.replaceChildren(...names.map(() => element("button")));
  names.forEach((name, index) => {
    const button = parent.children[index];
    if (button.textContent !== name) button.textContent = name;
    Object.assign(button, { value: index, title: name, className: tones[index] ?? "" });
    button.setAttribute("aria-pressed", index === chosen);
  });
}

/** An empty list is left out, since a file that holds no counts may still have dropped something. */
export function showHealth(health, live, isSurvey) {
  const rows = entries(health.devices).map(([name, { ok, detail }]) =>
    Object.assign(row(name, ok ? "ok" : detail || "down", ok ? "good" : "bad"), { title: detail }),
  );
  const { step } = health.timing;
  if (step?.count) rows.push(row("time for a reading", `${rounded(1000 * step.median_s, 2)} ms; 99% in ${rounded(1000 * step.p99_s, 2)} ms`));
  if (health.uptime_s !== null) rows.push(row("running for", duration(health.uptime_s)));
  fill(byId("health"), rows);
  byId("devices").hidden = !rows.length;
  const counts = Object.entries(health.counts).filter(([, count]) => count).slice(0, MOST_ROWS);
  fill(byId("counts"), counts.map(([cause, count]) => row(cause, count.toLocaleString("en"))));
  byId("counted").hidden = !counts.length;
  byId("counted").querySelector("h2").textContent = isSurvey && !live ? "Rows left out" : "Dropped or counted";
}

export function showHypotheses(hypotheses, unit) {
  byId("model").hidden = !hypotheses.length;
  const weights = new Map();
  for (const { length_m, weight } of hypotheses.toSorted((a, b) => a.length_m - b.length_m)) {
    weights.set(rounded(length_m), (weights.get(rounded(length_m)) ?? 0) + weight);
  }
  const bars = [...weights].slice(0, MOST_ROWS).map(([length, weight]) => {
    const [item, bar] = [element("li"), element("i")];
    bar.style.setProperty("--share", `${Math.round(100 * weight)}%`);
    item.append(element("span", `${length} m`), bar, element("span", `${Math.round(100 * weight)}%`));
    return item;
  });
  fill(byId("weights"), bars);
  const mean = (key) => withUnit(rounded(hypotheses.reduce((sum, each) => sum + each.weight * each[key], 0), 2), unit);
  fill(byId("fit"), [row("the field's spread (sigma)", mean("sigma")), row("noise of one reading", mean("noise"))]);
}

export function showLegend(states, pose, map) {
  const items = states.map(({ name, colour }) => {
    const item = element("li", name);
    item.style.setProperty("--tone", colour);
    return item;
  });
  if (pose) items.push(element("li", "95% ellipse", "ellipse"));
  if (map?.partial) items.push(element("li", "not mapped", "blank"));
  if (map?.next) items.push(element("li", `best next sample: ${map.next.map((metres) => toStep(metres, 0.01)).join(", ")} m`, "next"));
  if (map?.mean?.clipped || map?.sd?.clipped) items.push(element("li", "A few values lie beyond the colour bar.", "note"));
  if (map?.channel?.meaning) items.push(element("li", map.channel.meaning, "note"));
  fill(byId("legend"), items);
}
