"""One MCAP file of JSON messages under Foxglove's schema names, so that its 3D, image and plot panels know them."""

import base64
import heapq
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mcap.writer import Writer

from hostlink.formats.common.file_names import file_names
from hostlink.formats.common.images import image_format
from hostlink.formats.results.files import POSE_COLUMNS, grid_spacing, plain, pose_row
from hostlink.model.estimates import MapSummary
from hostlink.model.events import Compass, Drive, Fix, Frame, Gyro, Pwm, Sample, Ticks
from hostlink.recording.saved import Saved
from hostlink.report.track import thinned_poses

log = logging.getLogger(__name__)

FILE_NAME = "foxglove.mcap"
EXPORT_VERSION = 1
FLOOR, ROBOT = "map", "base_link"
_FLOAT32 = 7  # in foxglove.NumericType
_PATH_POSES = 2000
_LATEST_S = 2**32 - 1  # what Foxglove's timestamps hold


class _Message(NamedTuple):
    time_s: float
    topic: str
    schema: str
    body: dict[str, Any]


def write_mcap(saved: Saved, folder: Path) -> bool:
    path = thinned_poses(saved.poses(), folder, _PATH_POSES)
    first_input = next(saved.events(), None)
    times_s = [*path["t"].tolist(), *([first_input.time_s] if first_input else [])]
    if not times_s and saved.final_map() is None:
        return False
    start_s = min(times_s, default=0.0)
    shift_s = -math.floor(start_s) if start_s < 0 or max(times_s, default=0) > _LATEST_S else 0
    if shift_s:
        log.warning("%s: times are moved by %d s, into the range of MCAP", FILE_NAME, shift_s)
    streams = [_pose_messages(saved), _map_messages(saved), _input_messages(saved)]
    streams.append(_Message(time_s, "/health", "fieldslap.Health", health) for time_s, health in saved.health())
    if len(path):
        poses = [_pose(*place) for place in path[["x", "y", "heading"]].tolist()]
        streams.append(
            iter([_Message(start_s, "/track", "foxglove.PosesInFrame", {"frame_id": FLOOR, "poses": poses})])
        )
    with (folder / FILE_NAME).open("wb") as file:
        writer = Writer(file)
        writer.start(library="fieldslap")
        writer.add_metadata("fieldslap", {"export_version": str(EXPORT_VERSION), "time_shift_s": str(shift_s)})
        channels: dict[str, int] = {}
        for message in heapq.merge(*streams, key=lambda message: message.time_s):
            nanoseconds = _nanoseconds(min(max(message.time_s, start_s) + shift_s, _LATEST_S))
            body = {**message.body, "timestamp": {"sec": nanoseconds // 10**9, "nsec": nanoseconds % 10**9}}
            if message.topic not in channels:
                schema = json.dumps({"title": message.schema, **_schema_of(body)}).encode()
                schema_id = writer.register_schema(message.schema, "jsonschema", schema)
                channels[message.topic] = writer.register_channel(message.topic, "json", schema_id)
            data = json.dumps(body, default=_base64, separators=(",", ":")).encode()
            if b"NaN" in data or b"Infinity" in data:  # not JSON; rare, so only then is the slow way taken
                data = json.dumps(plain(json.loads(data)), separators=(",", ":")).encode()
            writer.add_message(channels[message.topic], nanoseconds, data, nanoseconds)
        writer.finish()
    return True


def _nanoseconds(time_s: float) -> int:
    whole_s = math.floor(time_s)
    return whole_s * 10**9 + round((time_s - whole_s) * 1e9)


def _base64(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def _schema_of(value: Any) -> dict[str, Any]:
    """A topic's JSON Schema, from its first message. Foxglove needs it to list fields and to decode bytes."""
    if isinstance(value, dict):
        return {"type": "object", "properties": {key: _schema_of(item) for key, item in value.items()}}
    if isinstance(value, list):
        return {"type": "array", "items": _schema_of(value[0] if value else "")}
    if isinstance(value, bytes):
        return {"type": "string", "contentEncoding": "base64"}
    return {"type": "boolean" if isinstance(value, bool) else "string" if isinstance(value, str) else "number"}


def _pose(x_m: float, y_m: float, heading_rad: float = 0.0) -> dict[str, dict[str, float]]:
    orientation = {"x": 0.0, "y": 0.0, "z": math.sin(heading_rad / 2), "w": math.cos(heading_rad / 2)}
    return {"position": {"x": float(x_m), "y": float(y_m), "z": 0.0}, "orientation": orientation}


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    return {key: v for key, v in values.items() if v is not None and (isinstance(v, str) or math.isfinite(v))}


def _pose_messages(saved: Saved) -> Iterator[_Message]:
    for run, estimate in saved.poses():
        time_s, pose = estimate.time_s, _pose(estimate.x_m, estimate.y_m, estimate.heading_rad)
        yield _Message(time_s, "/pose", "foxglove.PoseInFrame", {"frame_id": FLOOR, "pose": pose})
        frames = {"parent_frame_id": FLOOR, "child_frame_id": ROBOT}
        transform = frames | {"translation": pose["position"], "rotation": pose["orientation"]}
        yield _Message(time_s, "/tf", "foxglove.FrameTransform", transform)
        row = dict(zip(POSE_COLUMNS, pose_row(estimate, run), strict=True))
        yield _Message(time_s, "/estimate", "fieldslap.Estimate", _finite(row))


def _map_messages(saved: Saved) -> Iterator[_Message]:
    for time_s, field in saved.maps():
        for index, name in enumerate(file_names(field.channels)):
            yield _Message(time_s, f"/map/{name}", "foxglove.Grid", _grid(field, index))


def _grid(field: MapSummary, channel: int) -> dict[str, Any]:
    spacing_m = grid_spacing(field.x_m, field.y_m)
    return {
        "frame_id": FLOOR,
        "pose": _pose(field.x_m[0] - spacing_m / 2, field.y_m[0] - spacing_m / 2),
        "column_count": len(field.x_m),
        "cell_size": {"x": spacing_m, "y": spacing_m},
        "row_stride": 8 * len(field.x_m),
        "cell_stride": 8,
        "fields": [{"name": "mean", "offset": 0, "type": _FLOAT32}, {"name": "sd", "offset": 4, "type": _FLOAT32}],
        "data": np.stack([field.mean[channel], field.sd[channel]], axis=-1).astype("<f4").tobytes(),
    }


def _input_messages(saved: Saved) -> Iterator[_Message]:
    topics: dict[str, str] = {}
    for event in saved.events():
        if isinstance(event, Frame):
            image = {"frame_id": ROBOT, "format": image_format(event.image), "data": event.image}
            yield _Message(event.time_s, "/camera", "foxglove.CompressedImage", image)
        elif isinstance(event, Fix):
            fix = {"frame_id": FLOOR, "pose": _pose(event.x_m, event.y_m)}
            yield _Message(event.time_s, "/fix", "foxglove.PoseInFrame", fix)
        elif isinstance(event, Drive):
            drive = {"v": event.speed_m_s, "omega": event.turn_rate_rad_s, "heading": event.heading_rad}
            yield _Message(event.time_s, "/drive", "fieldslap.Drive", _finite(drive | {"sideways": event.sideways_m_s}))
        elif isinstance(event, Ticks | Pwm):
            kind = type(event).__name__
            wheels = {"left": event.left, "right": event.right, "heading": event.heading_rad}
            yield _Message(event.time_s, f"/{kind.lower()}", f"fieldslap.{kind}", _finite(wheels))
        elif isinstance(event, Gyro):
            yield _Message(event.time_s, "/gyro", "fieldslap.Gyro", _finite({"omega": event.turn_rate_rad_s}))
        elif isinstance(event, Compass):
            yield _Message(event.time_s, "/compass", "fieldslap.Compass", _finite({"bearing": event.bearing_rad}))
        elif isinstance(event, Sample):
            for channel, value in event.values.items():
                if channel not in topics:
                    topics[channel] = f"/sample/{file_names([*topics, channel])[-1]}"
                yield _Message(event.time_s, topics[channel], "fieldslap.Sample", {"value": value})
