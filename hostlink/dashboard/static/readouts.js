// The numbers beside the map: readings, the next sample, the area covered and the pose.

import { bearingText, earthAt, placeText, turnText, wholeDegrees } from "./earth.js";
import { ellipse, valueAt } from "./floor.js";
import { byId, element, fill, metres, rounded, toStep, withUnit } from "./format.js";

function tile(id, name, value, detail = "", className = value.length > 11 ? "long" : "") {
  const box = Object.assign(element("div", "", className), { id: `tile-${id}` });
  box.append(element("dt", name), element("dd", value), element("dd", detail, "detail"));
  return box;
}

/** The map's value at a place as text, and the step to which it is worth showing. Null where there is no map. */
function mapAt({ grids, channel }, place) {
  const deviation = place ? valueAt(grids, "sd", place.x, place.y) : NaN;
  if (Number.isNaN(deviation)) return null;
  const step = deviation / 10;
  const mean = withUnit(toStep(valueAt(grids, "mean", place.x, place.y), step), channel.unit);
  return { mean, sd: withUnit(`±${rounded(deviation, 2)}`, channel.unit), step };
}

/** The field under the pointer, or else under the robot. */
export function showCaptions(scene, probe) {
  const { grids, pose, lost, channel, degrees } = scene;
  const place = probe ?? (lost ? null : pose);
  const found = mapAt(scene, place);
  const earth = probe && earthAt(degrees, probe);
  const where = earth ? `at ${placeText(earth)}` : probe ? `at ${toStep(probe.x, 0.01)}, ${toStep(probe.y, 0.01)} m` : "at the robot";
  const nothing = !grids.length ? "no map yet" : place ? `not mapped ${where}` : "tap or point to read it";
  const show = (id, title, text) => {
    byId(id).querySelector("h2").textContent = title;
    byId(id).querySelector("output").textContent = text;
  };
  show("mean", channel?.label ?? "Field", found ? `${found.mean} ${where}` : nothing);
  show("sd", "Uncertainty", found ? `${found.sd} (1 sd) ${where}` : nothing);
}

export function showReadouts(scene, readings, map) {
  const { pose, lost, channel, degrees } = scene;
  const tiles = [];
  if (channel && pose) {
    const [, x, y, values = {}] = readings ?? [];
    const value = Object.hasOwn(values, channel.name) ? values[channel.name] : null;
    const there = lost ? null : mapAt(scene, value === null ? pose : { x, y });
    const read = value === null ? "none" : withUnit(there ? toStep(value, there.step) : rounded(value, 6), channel.unit);
    if (scene.live || readings) tiles.push(tile("sensor", "Sensor", read, value === null ? "no reading" : "latest reading"));
    tiles.push(tile("map", "Map there", there?.mean ?? "none", there?.sd ?? (lost ? "the robot is lost" : "not mapped")));
  }
  if (map?.next) {
    const next = { x: map.next[0], y: map.next[1] };
    const earth = earthAt(degrees, pose ?? next);
    if (pose && !lost) {
      const direction = Math.atan2(next.y - pose.y, next.x - pose.x);
      const ways = [earth && bearingText(direction, earth.north), turnText(direction, pose.heading)];
      tiles.push(tile("next", "Next sample", metres(Math.hypot(next.x - pose.x, next.y - pose.y)), ways.filter(Boolean).join(", ")));
    } else {
      tiles.push(tile("next", "Next sample", earth ? placeText(earth) : `${toStep(next.x, 0.01)}, ${toStep(next.y, 0.01)} m`));
    }
  }
  if (channel) {
    const area = map.covered_m2 < 1e4 ? `${rounded(map.covered_m2)} m²` : `${rounded(map.covered_m2 / 1e4)} ha`;
    tiles.push(tile("covered", "Covered", area, "with the sd halved"));
  }
  byId("now").hidden = !tiles.length;
  fill(byId("readouts"), tiles);
}

export function showPose({ pose, live, degrees }, states) {
  byId("where").hidden = !pose && !live;
  byId("state").hidden = !pose;
  if (!pose) return fill(byId("pose"), [tile("none", "No pose yet", "", "", "whole")]);
  byId("state").textContent = states[pose.state].name + (pose.mapping ? "" : ", not mapping");
  const earth = earthAt(degrees, pose);
  fill(byId("pose"), [
    tile("x", "x", `${toStep(pose.x, 0.01)} m`),
    tile("y", "y", `${toStep(pose.y, 0.01)} m`),
    earth ? tile("heading", "Heading", bearingText(pose.heading, earth.north)) : tile("heading", "Heading, left of x", `${wholeDegrees(pose.heading)}°`),
    tile("within", "95% within", metres(ellipse(pose).long)),
    ...(earth ? [tile("degrees", "Latitude and longitude", placeText(earth), "", "whole long")] : []),
  ]);
}
