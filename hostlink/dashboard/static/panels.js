// Everything on the page but the floor. Whatever a robot sent goes in as text, never as markup.

import { ellipse } from "./floor.js";
import { duration, element, rounded, toStep } from "./format.js";

const LATE_S = 3; // a sound link is heard about every second
const DEAD_S = 8;
const MAP_LATE_S = 10;
const MOST_ROWS = 200;

const byId = (id) => document.getElementById(id);
const entries = (table) => (table && typeof table === "object" ? Object.entries(table).slice(0, MOST_ROWS) : []);

/** Replace an element's children only if they differ, so that a selection or a focus survives. */
function fill(parent, children) {
  const same = (child, index) => child.isEqualNode(parent.children[index]);
  if (children.length !== parent.children.length || !children.every(same)) parent.replaceChildren(...children);
}

function row(name, value = "", tone = "") {
  const item = element("li", "", tone);
  item.append(element("span", name), element("span", value));
  return item;
}

/** How a link is doing: a tone, a few words, and a sentence if the user should look. */
export function freshness(link) {
  if (!link) return { tone: "", label: "Recording" };
  if (link.age_s === null) return { tone: "bad", label: "No link", alarm: `Not heard yet: ${link.problem || "connecting"}` };
  const age = duration(link.age_s);
  if (!link.connected || link.age_s > DEAD_S) {
    const alarm = `No data for ${age}. What is shown is the last that was heard.`;
    return { tone: "bad", label: `No link · ${age}`, alarm: link.problem ? `${alarm} Cause: ${link.problem}` : alarm };
  }
  if (link.age_s > LATE_S) return { tone: "warn", label: `Late · ${age} old` };
  if (link.pose_age_s > DEAD_S) {
    const alarm = `The link is up, but the robot has sent no pose for ${duration(link.pose_age_s)}. See its health.`;
    return { tone: "warn", label: "No new pose", alarm };
  }
  return { tone: "good", label: `Live · ${age} old` };
}

export function showFreshness({ tone, label, alarm }) {
  Object.assign(byId("age"), { textContent: label, className: `pill ${tone}` });
  Object.assign(byId("alarm"), { textContent: alarm ?? "", className: tone, hidden: !alarm });
  document.body.classList.toggle("stale", tone === "bad");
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

export function showPose(pose, states) {
  const tile = (name, value, className = value.length > 10 ? "long" : "") => {
    const box = element("div", "", className);
    box.append(element("dt", name), element("dd", value));
    return box;
  };
  const badge = byId("state");
  badge.hidden = !pose;
  if (!pose) return fill(byId("pose"), [tile("No pose yet", "", "whole")]);
  badge.textContent = states[pose.state].name + (pose.mapping ? "" : ", not mapping");
  badge.style.setProperty("--tone", states[pose.state].colour);
  const degrees = ((Math.round((pose.heading * 180) / Math.PI) % 360) + 360) % 360;
  fill(byId("pose"), [
    tile("x", `${toStep(pose.x, 0.01)} m`),
    tile("y", `${toStep(pose.y, 0.01)} m`),
    tile("heading", `${degrees}°`),
    tile("95% within", `${rounded(ellipse(pose).long, 2)} m`),
  ]);
}

export function showHealth(health, link) {
  const rows = [];
  for (const [name, device] of entries(health.devices)) {
    const detail = [device?.detail, device?.ok ? "" : device?.fix].filter(Boolean).join(": ");
    rows.push(device?.ok ? Object.assign(row(name, "ok", "good"), { title: detail }) : row(name, detail || "down", "bad"));
  }
  for (const [, warning] of entries(health.warnings)) rows.push(row(String(warning), "", "warn"));
  if (link?.map_lag_s > MAP_LATE_S) rows.push(row("map", `${duration(link.map_lag_s)} behind the pose`, "warn"));
  const step = health.timing?.step;
  if (step?.count) rows.push(row("step", `${rounded(1000 * step.median_s, 2)} ms, 99% in ${rounded(1000 * step.p99_s, 2)} ms`));
  if (Number.isFinite(health.uptime_s)) rows.push(row("running for", duration(health.uptime_s)));
  const reported = Object.keys(health).length > 1; // the server always adds counts
  fill(byId("health"), rows.length ? rows : [row(reported ? "No warnings" : "No report yet")]);
  const counts = entries(health.counts).flatMap(([cause, count]) => (count ? [row(cause, count.toLocaleString("en"))] : []));
  fill(byId("counts"), counts.length ? counts : [row("Nothing dropped")]);
}

export function showHypotheses(hypotheses) {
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
  const mean = (key) => rounded(hypotheses.reduce((sum, each) => sum + each.weight * each[key], 0), 2);
  fill(byId("fit"), [row(`sigma ${mean("sigma")}`, `noise ${mean("noise")}`)]);
}

export function showLegend(states, next, partial, note) {
  const items = states.map(({ name, colour }) => {
    const item = element("li", name);
    item.style.setProperty("--tone", colour);
    return item;
  });
  if (states.length) items.push(element("li", "95% ellipse", "ellipse"));
  if (partial) items.push(element("li", "not mapped", "blank"));
  if (next) items.push(element("li", `best next sample: ${next.map((metres) => toStep(metres, 0.01)).join(", ")} m`, "next"));
  if (note) items.push(element("li", note, "note"));
  fill(byId("legend"), items);
}
