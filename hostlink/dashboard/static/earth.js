// Degrees and bearings, from the nine points that the server gives round the robot.

const POINTS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"];
const DEGREES = 180 / Math.PI;

/** The quadratic through nine values, three to a row, at `across` and `up` steps from the middle one. */
function interpolate(values, across, up) {
  const weights = (steps) => [(steps * (steps - 1)) / 2, 1 - steps * steps, (steps * (steps + 1)) / 2];
  const [columns, rows] = [weights(across), weights(up)];
  return values.reduce((sum, value, index) => sum + (value - values[4]) * columns[index % 3] * rows[Math.floor(index / 3)], values[4]);
}

/** A place's longitude and latitude, and the direction of true north there, anticlockwise from x. */
export function earthAt(degrees, { x, y }) {
  if (!degrees) return null;
  const at = (name, east = 0, north = 0) => interpolate(degrees[name], (x + east - degrees.x) / degrees.step, (y + north - degrees.y) / degrees.step);
  const north = Math.atan2(at("lat", 0, 1) - at("lat", 0, -1), at("lat", 1, 0) - at("lat", -1, 0));
  return { lon: ((at("lon") + 540) % 360) - 180, lat: at("lat"), north };
}

export function placeText({ lon, lat }) {
  return `${Math.abs(lat).toFixed(6)}° ${lat < 0 ? "S" : "N"}, ${Math.abs(lon).toFixed(6)}° ${lon < 0 ? "W" : "E"}`;
}

/** From 0 to 359. */
export const wholeDegrees = (angle) => ((Math.round(angle * DEGREES) % 360) + 360) % 360;

/** A direction on the floor as a bearing, clockwise from true north. */
export function bearingText(direction, north) {
  const bearing = wholeDegrees(north - direction);
  return `${String(bearing).padStart(3, "0")}° ${POINTS[Math.round(bearing / 45) % 8]}`;
}

export function turnText(direction, heading) {
  const left = wholeDegrees(direction - heading);
  return left === 0 ? "ahead" : left <= 180 ? `${left}° left` : `${360 - left}° right`;
}
