// Asks the server for what has changed, and redraws. One request is under way at a time.

import { earthAt } from "./earth.js";
import { Floor, extent } from "./floor.js";
import { byId, clock } from "./format.js";
import { ACTIONS } from "./gestures.js";
import * as panels from "./panels.js";
import { showCaptions, showPose, showReadouts } from "./readouts.js";
import { savePicture } from "./snapshot.js";
import { Viewport } from "./viewport.js";

const LIVE_POLL_MS = 200;
const SAVED_POLL_MS = 2000; // only to notice that the server has gone
const PLAY_TICK_MS = 50;
const STATUS_TIMEOUT_MS = 4000; // a phone that leaves the network gets no error, only silence
const BULK_TIMEOUT_MS = 20000;
const LONGEST_PAUSE_S = 5; // that playing sits through
const USUAL_SPACING_M = 0.25; // until there is a map
const SAME_MAP_S = 5; // a saved map this near in time is not remarked on
const TRACK_LENGTHS_S = new Map([["all", Infinity], ["1 min", 60], ["off", -1]]);
const NOT_ANSWERING = {
  tone: "bad",
  label: "No link",
  old: "Out of date",
  notes: [],
  lines: [{
    tone: "bad",
    title: "The page's server is not answering",
    advice: "Check the Wi-Fi, and that the robot or `fieldslap watch` is running. A shared link may have been replaced: scan the new code.",
  }],
};

const slider = byId("slider");

/** All that is held of one robot. Choosing another starts a new one, so a late answer cannot mix them. */
const newView = (robot) => ({
  robot,
  status: null,
  trail: [],
  epoch: -1,
  map: null,
  mapKey: "",
  fetchingMap: false,
  hadMap: false,
  detail: null, // the part in the viewport, if the whole map came thinned
  detailKey: "",
  viewport: new Viewport(),
  pictureKey: null,
  at: null,
});

/** What the user has chosen is kept in the address, so that a reload keeps it. */
const chosen = { channel: "", layer: "mean", track: "all", ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) };
let view = newView(0);
let pointer = null; // in pixels from the middle of a picture
let playing = null;
let changed = false;
let wake = () => {};

function choose(choices = {}) {
  Object.assign(chosen, choices, { instance: style.instance, robot: view.robot, at: view.at ?? "" });
  history.replaceState(null, "", `#${new URLSearchParams(chosen)}`);
  redraw();
}

async function get(path, query = {}, timeoutMs = BULK_TIMEOUT_MS) {
  const answer = await fetch(`api/${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(timeoutMs) });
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
  return { ...map, channel: map.described.find((each) => each.name === map.channel) };
}

function extendTrail(held, { epoch, first, rows }) {
  held.epoch = epoch;
  held.trail.length = first;
  for (const pose of rows.map(toPose)) {
    const before = held.trail.at(-1);
    held.trail.push({ ...pose, elapsed: before ? before.elapsed + Math.max(pose.t - before.t, 0) : 0 });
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

/** The map is fetched beside the status, so that a large one on a slow network delays no alarm. */
async function refresh() {
  const held = view;
  const { robot, at, epoch } = held;
  const query = { robot, epoch, held: held.trail.length, ...(at === null ? {} : { at }) };
  const status = await get("status", query, held.status ? STATUS_TIMEOUT_MS : BULK_TIMEOUT_MS);
  if (status.instance !== style.instance) return location.reload();
  extendTrail(held, status.trail);
  held.status = status;
  if (!(held.at < held.trail.length)) held.at = null;
  serverLost = false;
  if (held === view) draw();
}

function fetchMapIfChanged(held) {
  const query = { robot: held.robot, revision: held.status.map, channel: chosen.channel };
  const wanted = `${query.revision} ${query.channel} ${wantedWindow(held.viewport, held.map)}`;
  if (held.fetchingMap || serverLost || query.revision === null || wanted === held.detailKey) return;
  held.fetchingMap = true;
  refreshMap(held, query).then(redraw, console.warn).finally(() => (held.fetchingMap = false));
}

function draw() {
  const { status, robot, trail, at, map } = view;
  panels.showCondition(serverLost ? NOT_ANSWERING : status?.condition);
  if (!status) return;
  const { name, link } = status.robots[robot];
  const live = link !== null;
  const index = at ?? trail.length - 1;
  const pose = live && status.pose ? toPose(status.pose) : trail[index];
  const since = trail[index]?.elapsed - (TRACK_LENGTHS_S.get(chosen.track) ?? Infinity);
  const driven = trail.slice(0, index + 1).filter((each) => each.elapsed >= since);
  document.title = `${name} · fieldslap`;
  showControls(live, index);
  panels.showChips("robots", status.robots.map((each) => each.name), robot, status.robots.map((each) => (serverLost ? "" : each.tone)));
  panels.showChips("channels", map?.described.map((each) => each.label) ?? [], map?.described.indexOf(map.channel));
  panels.showHealth(status.health, live, !pose);
  panels.showHypotheses(map?.hypotheses ?? [], map?.channel?.unit);
  const seen = new Set(driven.map((each) => each.state));
  panels.showLegend(style.states.filter((_, state) => seen.has(state)), pose, map);
  panels.showStamp(serverLost ? NOT_ANSWERING.old : status.condition.old, live ? "" : mapNote(status, trail, at));
  showPicture(status.picture, live);

  const grids = [view.detail, map].filter((grid) => grid?.sd);
  const scene = { grids, pose, live, lost: style.states[pose?.state]?.name === "lost", channel: map?.channel, degrees: status.degrees };
  showPose(scene, style.states);
  showReadouts(scene, status.readings, map);
  const viewport = placeViewport(pose);
  const probe = pointer && viewport.toFloor(pointer);
  const north = earthAt(status.degrees, viewport)?.north ?? null;
  for (const floor of Object.values(floors)) floor.draw({ viewport, grids, trail: driven, pose, next: map?.next, probe, north });
  showCaptions(scene, probe);
  fetchMapIfChanged(view);
}

function showControls(live, index) {
  const { trail } = view;
  byId("maps").classList.toggle("on-earth", Boolean(view.status.degrees));
  byId("maps").dataset.layer = chosen.layer;
  byId("layer").setAttribute("aria-pressed", chosen.layer === "sd");
  byId("track").textContent = `Track: ${chosen.track}`;
  byId("track").hidden = byId("follow-robot").hidden = !live && !trail.length;
  byId("timeline").hidden = live || trail.length < 2;
  document.body.classList.toggle("timed", !byId("timeline").hidden);
  Object.assign(slider, { max: trail.length - 1, value: index });
  const whole = clock(trail.at(-1)?.elapsed ?? 0);
  byId("clock").textContent = `${clock(trail[index]?.elapsed ?? 0)} / ${whole}`;
  byId("clock").style.width = `${2 * whole.length + 3}ch`; // or the slider's length would change under the thumb
}

/** Maps are saved only now and then, so the one shown may be of another time than the pose. */
function mapNote({ map, map_time_s: time, only_final_map: onlyFinal }, trail, at) {
  if (map === null || at === null) return "";
  if (time !== null && Math.abs(time - trail[at].t) < SAME_MAP_S) return "";
  const saved = !onlyFinal && trail.find((pose) => pose.t >= time);
  return saved ? `Map as saved at ${clock(saved.elapsed)}` : "This is the final map";
}

function placeViewport(pose) {
  const { viewport, map, trail } = view;
  const poses = pose ? [...trail, pose] : trail;
  if (viewport.mode === "fit" && !view.hadMap) viewport.fit(); // the extent of a map that is still empty means nothing
  view.hadMap = Boolean(map?.sd);
  viewport.cover(extent(map, poses), map ? map.spacing / map.step : USUAL_SPACING_M);
  byId("maps").dataset.mode = viewport.mode;
  byId("fit-all").setAttribute("aria-pressed", viewport.mode === "fit");
  byId("follow-robot").setAttribute("aria-pressed", viewport.mode === "follow");
  viewport.place(...Object.values(floors).find((floor) => floor.isShown).size, pose);
  return viewport;
}

function showPicture(revision, live) {
  const picture = byId("picture");
  byId("camera").hidden = revision === null && view.pictureKey === null;
  byId("camera").querySelector("h2").textContent = live ? "Panorama" : "Camera";
  picture.style.visibility = revision === null ? "hidden" : "";
  if (revision !== null && revision !== view.pictureKey && picture.complete) {
    view.pictureKey = revision;
    picture.src = `api/picture?${new URLSearchParams({ robot: view.robot, revision })}`;
  }
}

/** The page lays itself out for this, since an iPhone gives a page no full screen. */
function enlarge(wanted) {
  document.body.classList.toggle("full", wanted);
  byId("full").textContent = wanted ? "Shrink" : "Enlarge";
  if (wanted) document.documentElement.requestFullscreen?.().catch(() => {});
  else if (document.fullscreenElement) document.exitFullscreen();
  redraw();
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
    const stepS = () => Math.min(view.trail[index + 1]?.elapsed - view.trail[index].elapsed, LONGEST_PAUSE_S);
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

function onChip(id, take) {
  byId(id).addEventListener("click", ({ target }) => {
    if (target.matches("button")) take(Number(target.value));
    askNow();
  });
}

const style = await get("style");
const floors = Object.fromEntries(
  Object.entries(style.scales).map(([id, scale]) => [id, new Floor(byId(id), scale, style.states, { move, point })]),
);

if (chosen.instance === style.instance) {
  view = newView(Number(chosen.robot) || 0);
  view.at = /^\d+$/.test(chosen.at) ? Number(chosen.at) : null;
}

let serverLost = false;
let redrawing = false;

function redraw() {
  if (redrawing) return;
  redrawing = true;
  requestAnimationFrame(() => {
    redrawing = false;
    draw();
  });
}

onChip("robots", (robot) => {
  play(false);
  [view, pointer] = [newView(robot), null];
  choose();
});
onChip("channels", (index) => choose({ channel: view.map?.channels[index] ?? chosen.channel }));
byId("moves").addEventListener("click", ({ target }) => target.matches("button") && move(ACTIONS.get(target.value)));
slider.addEventListener("input", () => {
  play(false);
  seek(Number(slider.value));
});
slider.addEventListener("change", () => choose());
byId("play").addEventListener("click", () => {
  play(playing === null);
  choose();
});
byId("layer").addEventListener("click", () => choose({ layer: chosen.layer === "sd" ? "mean" : "sd" }));
byId("track").addEventListener("click", () => {
  const names = [...TRACK_LENGTHS_S.keys()];
  choose({ track: names[(names.indexOf(chosen.track) + 1) % names.length] });
});
byId("full").addEventListener("click", () => enlarge(!document.body.classList.contains("full")));
byId("save").addEventListener("click", () => savePicture(view.status?.robots[view.robot].name ?? "", view.map?.channel?.label ?? "track"));
document.addEventListener("fullscreenchange", () => document.fullscreenElement || enlarge(false));
document.addEventListener("keydown", ({ key }) => key === "Escape" && enlarge(false));
document.addEventListener("visibilitychange", askNow);
byId("picture").addEventListener("load", redraw);
new ResizeObserver(redraw).observe(document.querySelector(".floors"));

for (;;) {
  changed = false;
  try {
    await refresh();
  } catch (error) {
    console.warn(error);
    serverLost = true;
    draw();
  }
  const live = view.status?.robots.some((each) => each.link) && !serverLost && !document.hidden;
  if (!changed) {
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, live ? LIVE_POLL_MS : SAVED_POLL_MS);
    });
  }
}
