// Asks the server for what has changed, and redraws. One request is under way at a time.

import { Floor, extent, valueAt } from "./floor.js";
import { clock, rounded, toStep } from "./format.js";
import { ACTIONS } from "./gestures.js";
import * as panels from "./panels.js";
import { Viewport } from "./viewport.js";

const LIVE_POLL_MS = 200;
const SAVED_POLL_MS = 2000; // only to notice that the server has gone
const PLAY_TICK_MS = 50;
const TIMEOUT_MS = 10000;
const LONGEST_PAUSE_S = 5; // that playing sits through
const USUAL_SPACING_M = 0.25; // until there is a map

const byId = (id) => document.getElementById(id);
const slider = byId("slider");

/** All that is held of one robot. Choosing another starts a new one, so a late answer cannot mix them. */
const newView = (robot) => ({
  robot,
  status: null,
  trail: [],
  elapsed: [],
  epoch: -1,
  map: null,
  mapKey: "",
  detail: null, // the part in the viewport, if the whole map came thinned
  detailKey: "",
  viewport: new Viewport(),
  pictureKey: null,
  at: null,
});

let view = newView(0);
let channel = "";
let pointer = null; // in pixels from the middle of a picture
let instance = null;
let playing = null;
let changed = false;
let wake = () => {};

async function get(path, query = {}) {
  const answer = await fetch(`api/${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!answer.ok) throw new Error(`${path}: ${answer.status}`);
  return answer.json();
}

function toPose([t, x, y, heading, varX, covXY, varY, state, mapping, piece]) {
  return { t, x, y, heading, varX: varX ?? NaN, covXY: covXY ?? NaN, varY: varY ?? NaN, state, mapping, piece };
}

function unpack(map) {
  for (const layer of [map.mean, map.sd].filter(Boolean)) {
    layer.shares = new Float32Array(Uint8Array.from(atob(layer.shares), (char) => char.charCodeAt(0)).buffer);
  }
  return map;
}

function extendTrail(held, { epoch, first, rows }) {
  held.epoch = epoch;
  held.trail.length = held.elapsed.length = first;
  for (const pose of rows.map(toPose)) {
    const before = held.trail.at(-1);
    held.elapsed.push(before ? held.elapsed.at(-1) + Math.max(pose.t - before.t, 0) : 0);
    held.trail.push(pose);
  }
}

/** Nothing is replaced until both have come, so that the detail is never another channel's. */
async function refreshMap(held, query) {
  const mapKey = `${query.revision} ${query.channel}`;
  const map = mapKey === held.mapKey ? held.map : unpack(await get("map", query));
  const window = wantedWindow(held.viewport, map);
  const detailKey = `${mapKey} ${window}`;
  const detail = detailKey === held.detailKey ? held.detail : window && unpack(await get("map", { ...query, window }));
  Object.assign(held, { map, mapKey, detail, detailKey });
}

function wantedWindow(viewport, map) {
  return map?.step > 1 && viewport.mode !== "fit" ? viewport.window : null;
}

async function refresh() {
  const held = view;
  const { robot } = held;
  const time = held.at === null ? {} : { t: held.trail[held.at].t };
  const status = await get("status", { robot, epoch: held.epoch, held: held.trail.length, ...time });
  if (status.instance !== (instance ??= status.instance)) return location.reload();
  extendTrail(held, status.trail);
  if (status.map !== null) await refreshMap(held, { robot, revision: status.map, channel });
  held.status = status;
  if (held === view) draw();
}

function draw() {
  const { status, robot, trail, at } = view;
  if (!status) return;
  const { name, link } = status.robots[robot];
  const map = status.map === null ? null : view.map;
  const index = at ?? trail.length - 1;
  const pose = status.pose ? toPose(status.pose) : trail[index];
  const driven = trail.slice(0, index + 1);
  const viewport = placeViewport(pose);
  if (map && `${view.mapKey} ${wantedWindow(viewport, map)}` !== view.detailKey) askNow();
  const grids = [map && view.detail, map].filter((grid) => grid?.sd);
  const probe = pointer && viewport.toFloor(pointer);
  for (const floor of Object.values(floors)) floor.draw({ viewport, grids, trail: driven, pose, next: map?.next, probe });
  showReadings(grids, probe, pose);
  document.title = `${name} · fieldslap`;
  panels.showFreshness(panels.freshness(link));
  panels.showChips("robots", status.robots.map((each) => each.name), robot, status.robots.map((each) => panels.freshness(each.link).tone));
  panels.showChips("channels", view.map?.channels ?? [], view.map?.channels.indexOf(view.map.channel));
  panels.showPose(pose, style.states);
  panels.showHealth(status.health, link);
  panels.showHypotheses(map?.hypotheses ?? []);
  const seen = new Set(driven.map((each) => each.state));
  const note = status.only_final_map && at !== null ? "only the final map was saved" : "";
  panels.showLegend(style.states.filter((_, state) => seen.has(state)), map?.next, map?.partial, note);
  showPicture(status.picture, link);
  byId("timeline").hidden = link !== null || trail.length < 2;
  Object.assign(slider, { max: trail.length - 1, value: index });
  byId("clock").textContent = `${clock(view.elapsed[index] ?? 0)} / ${clock(view.elapsed.at(-1) ?? 0)}`;
}

function placeViewport(pose) {
  const { viewport, map, trail } = view;
  const poses = pose ? [...trail, pose] : trail;
  if (viewport.mode === "fit" && !map?.sd) viewport.fit(); // the extent of a map that is still empty means nothing
  viewport.cover(extent(map, poses), map ? map.spacing / map.step : USUAL_SPACING_M);
  const card = byId("maps");
  if (viewport.mode === "fit") card.style.setProperty("--shape", Math.min(Math.max(viewport.shape, 0.7), 2.2).toFixed(1));
  card.dataset.mode = viewport.mode;
  byId("fit-all").setAttribute("aria-pressed", viewport.mode === "fit");
  byId("follow-robot").setAttribute("aria-pressed", viewport.mode === "follow");
  viewport.place(...floors.mean.size, pose);
  return viewport;
}

/** The field under the pointer, or else under the robot. */
function showReadings(grids, probe, pose) {
  const [mean, sd] = ["mean", "sd"].map((id) => byId(id).querySelector("output"));
  const place = probe ?? pose;
  const deviation = place ? valueAt(grids, "sd", place.x, place.y) : NaN;
  const where = probe ? `at ${toStep(probe.x, 0.01)}, ${toStep(probe.y, 0.01)}` : "at the robot";
  if (Number.isNaN(deviation)) {
    mean.textContent = !grids.length ? "no map yet" : place ? `not mapped ${where}` : "";
    sd.textContent = grids.length ? "one standard deviation" : "";
  } else {
    mean.textContent = `${toStep(valueAt(grids, "mean", place.x, place.y), deviation / 10)} ${where}`;
    sd.textContent = `±${rounded(deviation, 2)} (1 sd) ${where}`;
  }
}

function showPicture(revision, link) {
  const picture = byId("picture");
  byId("camera").hidden = revision === null;
  byId("camera").querySelector("h2").textContent = link ? "Panorama" : "Camera";
  if (revision !== null && revision !== view.pictureKey && picture.complete) {
    view.pictureKey = revision;
    picture.src = `api/picture?${new URLSearchParams({ robot: view.robot, revision })}`;
  }
}

function askNow() {
  changed = true;
  wake();
}

function seek(index) {
  view.at = index < view.trail.length - 1 ? index : null; // the end shows all that came after the last pose too
  draw();
  askNow();
}

function play(wanted) {
  clearInterval(playing);
  playing = null;
  byId("play").textContent = wanted ? "Pause" : "Play";
  if (!wanted) return;
  let index = view.at ?? 0;
  let spareS = 0;
  let lastMs = performance.now();
  playing = setInterval(() => {
    spareS += (Number(byId("speed").value) * (performance.now() - lastMs)) / 1000;
    lastMs = performance.now();
    const stepS = () => Math.min(view.elapsed[index + 1] - view.elapsed[index], LONGEST_PAUSE_S);
    for (; stepS() <= spareS; index++) spareS -= stepS();
    if (index !== view.at) seek(index);
    if (view.at === null) play(false);
  }, PLAY_TICK_MS);
}

function move(change) {
  change(view.viewport);
  redraw();
}

function point(place) {
  pointer = place;
  redraw();
}

function onChip(id, choose) {
  byId(id).addEventListener("click", ({ target }) => {
    if (target.matches("button")) choose(Number(target.value));
    askNow();
  });
}

const style = await get("style");
const floors = Object.fromEntries(
  Object.entries(style.scales).map(([id, scale]) => [id, new Floor(byId(id), scale, style.states, { move, point })]),
);

let serverLost = false;
let redrawing = false;

function redraw() {
  if (redrawing || serverLost) return;
  redrawing = true;
  requestAnimationFrame(() => {
    redrawing = false;
    draw();
  });
}

onChip("robots", (robot) => {
  play(false);
  [view, pointer] = [newView(robot), null];
});
onChip("channels", (index) => (channel = view.map?.channels[index] ?? channel));
byId("moves").addEventListener("click", ({ target }) => target.matches("button") && move(ACTIONS.get(target.value)));
slider.addEventListener("input", () => {
  play(false);
  seek(Number(slider.value));
});
byId("play").addEventListener("click", () => play(playing === null));
byId("picture").addEventListener("load", redraw);
addEventListener("resize", redraw);

for (;;) {
  changed = false;
  try {
    await refresh();
    serverLost = false;
  } catch (error) {
    console.warn(error);
    serverLost = true;
    const alarm = "`fieldslap watch` is not answering, so this page is out of date. Start it again.";
    panels.showFreshness({ tone: "bad", label: "Stopped", alarm });
  }
  const live = view.status?.robots.some((each) => each.link) && !serverLost && !document.hidden;
  if (!changed) {
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, live ? LIVE_POLL_MS : SAVED_POLL_MS);
    });
  }
}
