"""The page's files and its data, by path."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import msgspec

from hostlink.dashboard.feeds import Feed
from hostlink.dashboard.map_view import Window, map_view
from hostlink.formats.common.images import image_format
from hostlink.model.estimates import STATES, PoseState
from hostlink.report.colours import SCALES, STATE_COLOURS, WHITE

_SCRIPTS = ("watch", "floor", "viewport", "gestures", "panels", "readouts", "earth", "snapshot", "format")
_FILES = {
    "/": ("index.html", "text/html"),
    "/watch.css": ("watch.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_TRACK_COLOURS = STATE_COLOURS | {PoseState.FIELD_AIDED: WHITE}  # its green is one of the map's own colours
_ENCODER = msgspec.json.Encoder(enc_hook=lambda value: value.tolist())  # for numpy's types; NaN becomes null


def answer(
    feeds: Sequence[Feed], instance: str, path: str, query: Mapping[str, str], refused_connections: int
) -> tuple[str, bytes] | None:
    """A media type and a body, or None if there is no such thing. ValueError for a bad query."""
    if path in _FILES:
        name, kind = _FILES[path]
        return f"{kind}; charset=utf-8", files("hostlink.dashboard").joinpath("static", name).read_bytes()
    if path == "/api/style":
        states = [{"name": str(state), "colour": _TRACK_COLOURS[state]} for state in STATES]
        return _json({"instance": instance, "scales": SCALES, "states": states})
    if not 0 <= (number := int(query.get("robot", 0))) < len(feeds):
        return None
    feed, revision = feeds[number], int(query.get("revision", 0))
    if path == "/api/status":
        at = int(query["at"]) if "at" in query else None
        moment = feed.moment(at)
        moment.health.counts["page: connections cut at the limit"] = refused_connections
        return _json(
            {
                "instance": instance,
                "robots": [{"name": f.name, "link": f.link(), "tone": f.condition(None).tone} for f in feeds],
                "trail": feed.trail.since(int(query.get("epoch", -1)), int(query.get("held", 0))),
                "condition": feed.condition(at),
                **vars(moment),
            }
        )
    if path == "/api/map" and (field := feed.map(revision)) is not None:
        return _json(map_view(field, feed.channels(field.channels), query.get("channel", ""), _window(query)))
    if path == "/api/picture" and (image := feed.picture(revision)) is not None:
        return f"image/{image_format(image)}", image
    return None


def _json(value: Any) -> tuple[str, bytes]:
    return "application/json", _ENCODER.encode(value)


def _window(query: Mapping[str, str]) -> Window | None:
    if "window" not in query:
        return None
    left, right, bottom, top = map(float, query["window"].split(","))
    return left, right, bottom, top
