"""Events, poses, maps and health as msgpack arrays, each led by its kind. Files and the link hold the same bytes."""

import dataclasses
import json
import math
import zlib
from collections.abc import Mapping
from typing import Annotated, Any

import msgpack
import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.credentials import without_credentials
from hostlink.formats.common.settings import Finite
from hostlink.model.estimates import STATES, Estimate, Floats, MapSummary, WeightedHypothesis
from hostlink.model.events import (
    Carried,
    Compass,
    Drive,
    Event,
    Fix,
    Frame,
    Gyro,
    Pwm,
    ResetMap,
    Sample,
    Session,
    Start,
    Ticks,
)

MAX_RECORD_BYTES = 4 << 20  # any record but a map
MAX_MAP_CELLS = 8_000_000  # sites times channels
MAX_MAP_BYTES = 16 * MAX_MAP_CELLS + MAX_RECORD_BYTES

_MAX_TABLE_BYTES = 1 << 20  # of a session, a health report, or one of a map's lists: decoded, they take far more
_NO_FRAME = b"\x80\xa5frame"  # how a record ends that stands in for a frame
_FLOAT32_MAX = float(np.finfo(np.float32).max)
_EVENT_KINDS: dict[str, type[Event]] = {
    "session": Session,
    "start": Start,
    "drive": Drive,
    "ticks": Ticks,
    "sample": Sample,
    "frame": Frame,
    "fix": Fix,
    "reset-map": ResetMap,
    "carried": Carried,
    "pwm": Pwm,
    "gyro": Gyro,
    "compass": Compass,
}
_KIND_OF = {event_type: kind for kind, event_type in _EVENT_KINDS.items()}


class Malformed(ValueError):
    """Bytes that are not a record or message of this version. Whoever reads them counts them and carries on."""


class Tagged(msgspec.Struct, array_like=True, frozen=True):
    """An array led by its kind. A reader ignores elements past those that it knows, so a kind can grow."""


class PoseRecord(Tagged, tag="p", frozen=True):
    time_s: Finite
    x_m: float
    y_m: float
    heading_rad: float
    var_x_m2: float
    cov_xy_m2: float
    var_y_m2: float
    var_heading_rad2: float
    reckoned_dx_m: float  # from x_m, so that single precision serves UTM coordinates too
    reckoned_dy_m: float
    step_s: float | None
    state: Annotated[int, msgspec.Meta(ge=0, lt=len(STATES))]
    mapping: bool

    def estimate(self, shift_s: float = 0.0) -> Estimate:
        return Estimate(
            self.time_s + shift_s,
            self.x_m,
            self.y_m,
            self.heading_rad,
            self.var_x_m2,
            self.cov_xy_m2,
            self.var_y_m2,
            self.var_heading_rad2,
            STATES[self.state],
            self.mapping,
            self.x_m + self.reckoned_dx_m,
            self.y_m + self.reckoned_dy_m,
        )


HypothesisRows = dict[str, list[tuple[float, float, float, float]]]


class MapRecord(Tagged, tag="map", frozen=True):
    time_s: Finite
    exact: bool  # false if it was put together from the link's quantised tiles
    x_m: list[Finite]
    y_m: list[Finite]
    channels: list[str]
    mean: bytes
    sd: bytes
    hypotheses: HypothesisRows

    def __post_init__(self) -> None:
        if not self.x_m or not self.y_m:
            raise ValueError("the map has no sites")
        if not len(self.mean) == len(self.sd) == 8 * self._value_count():
            raise ValueError("the map's arrays do not fit its axes")

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.channels), len(self.y_m), len(self.x_m)

    def summary(self) -> MapSummary:
        mean, sd = (self._grid(np.frombuffer(data, "<f8")) for data in (self.mean, self.sd))
        hypotheses = hypotheses_from_rows(self.hypotheses)
        return MapSummary(np.array(self.x_m), np.array(self.y_m), tuple(self.channels), mean, sd, hypotheses)

    def _value_count(self) -> int:
        return math.prod(self.shape)

    def _grid(self, values: Floats) -> Floats:
        return values.reshape(self.shape).astype(np.float64)


class SparseMapRecord(MapRecord, tag="sparse-map", frozen=True):
    """A map whose `mean` and `sd` leave out the sites at which both are NaN."""

    held: bytes  # a bit for each site of each channel, deflated

    def _value_count(self) -> int:
        return int(np.count_nonzero(self._held()))

    def _grid(self, values: Floats) -> Floats:
        grid = np.full(self.shape, np.nan)
        grid[self._held()] = values
        return grid

    def _held(self) -> NDArray[np.bool_]:
        if (count := math.prod(self.shape)) > MAX_MAP_CELLS:
            raise ValueError("the map is too large")
        size = math.ceil(count / 8)
        try:
            bits = zlib.decompressobj().decompress(self.held, size + 1)
        except zlib.error as error:
            raise ValueError(str(error)) from error
        if len(bits) != size:
            raise ValueError("the map's mask does not fit its axes")
        return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).reshape(self.shape).view(np.bool_)


class HealthRecord(Tagged, tag="health", frozen=True):
    time_s: Finite
    health: dict[str, Any]


class _MapLists(msgspec.Struct, array_like=True, frozen=True):
    """A map's or a health report's record, not yet decoded."""

    kind: str
    time_s: msgspec.Raw
    exact_or_health: msgspec.Raw
    x_m: msgspec.Raw = msgspec.Raw()
    y_m: msgspec.Raw = msgspec.Raw()
    channels: msgspec.Raw = msgspec.Raw()
    mean: msgspec.Raw = msgspec.Raw()
    sd: msgspec.Raw = msgspec.Raw()
    hypotheses: msgspec.Raw = msgspec.Raw()


def decode(decoder: msgspec.msgpack.Decoder[Any], data: bytes | memoryview | msgspec.Raw) -> Any:
    """What `decoder` makes of `data`, with every way in which that can fail turned into `Malformed`."""
    try:
        return decoder.decode(data)
    except (ValueError, msgspec.MsgspecError, RecursionError, OverflowError, TypeError, MemoryError) as error:
        raise Malformed(str(error)) from error


def pack(value: Any, single: bool = False) -> bytes:
    """Plain values as msgpack, numpy's too. `single` spends 5 bytes on a float instead of 9."""
    return bytes(msgpack.packb(value, default=_plain, use_single_float=single))


def kind_of(event: Event) -> str:
    return _KIND_OF[type(event)]


def kind_in(data: bytes) -> str:
    """The topic for a record: the short string that leads its array."""
    kind = data[2 : 2 + (data[1] & 0x1F)].decode(errors="replace") if len(data) > 1 else ""
    return "pose" if kind == "p" else kind


def encode_event(event: Event) -> bytes:
    if isinstance(event, Session):
        event = Session(event.time_s, without_credentials(event.config))
    return pack([kind_of(event), *(getattr(event, name) for name in event.__slots__)])


def decode_event(data: bytes | msgspec.Raw) -> Event:
    if len(data) > _MAX_TABLE_BYTES and kind_in(bytes(memoryview(data)[:8])) != "frame":
        raise Malformed("it is too large")
    row = decode(_EVENT_DECODER, data)
    event = _EVENT_KINDS[row.__struct_config__.tag](*msgspec.structs.astuple(row))
    return Session(event.time_s, without_credentials(event.config)) if isinstance(event, Session) else event


def public_record(data: bytes) -> bytes:
    """The record without the camera's login, which earlier releases wrote into each Session."""
    if data[1:9] != b"\xa7session":
        return data
    try:
        return encode_event(decode_event(data))
    except Malformed:
        return data


def public_config(text: str) -> str:
    """Likewise, for `config_json`."""
    tables = config_tables(text)
    return text if (public := without_credentials(tables)) is tables else json.dumps(public)


def encode_no_frame(time_s: float) -> bytes:
    """Takes an overwritten frame's place, so that the numbers have no gap. It decodes as a Sample with no values."""
    return pack(["sample", time_s, {}, "frame"])


def is_no_frame(data: bytes) -> bool:
    return data.endswith(_NO_FRAME) and kind_in(data) == "sample"


def config_tables(text: str) -> dict[str, Any]:
    """The inverse of `config_json`. Empty if it is damaged."""
    try:
        tables = json.loads(text) if len(text) <= _MAX_TABLE_BYTES else None
    except (ValueError, RecursionError):
        return {}
    return tables if isinstance(tables, dict) else {}


def config_json(session: Session) -> str:
    """For a segment's header. Empty if it is too large for one."""
    try:
        text = json.dumps(without_credentials(session.config), default=str)
    except (TypeError, RecursionError):
        return ""
    return text if len(text) < MAX_RECORD_BYTES // 8 else ""


def encode_pose(pose: Estimate, step_s: float | None) -> bytes:
    """Time and pose keep every bit; the rest keeps seven digits."""
    doubles = (pose.time_s, pose.x_m, pose.y_m, pose.heading_rad)
    singles = (
        pose.var_x_m2,
        pose.cov_xy_m2,
        pose.var_y_m2,
        pose.var_heading_rad2,
        pose.reckoned_x_m - pose.x_m,
        pose.reckoned_y_m - pose.y_m,
        step_s,
    )
    parts = [
        pack("p"),
        *(pack(float(value)) for value in doubles),
        *(pack(value, single=value is not None and abs(value) < _FLOAT32_MAX) for value in singles),
        pack(STATES.index(pose.state)),
        pack(bool(pose.mapping)),
    ]
    return bytes(msgpack.Packer().pack_array_header(len(parts))) + b"".join(parts)


def decode_pose(data: bytes | msgspec.Raw) -> PoseRecord:
    return decode(_POSE_DECODER, data)


def encode_map(time_s: float, summary: MapSummary, exact: bool) -> bytes:
    held = ~(np.isnan(summary.mean) & np.isnan(summary.sd))
    mean, sd = (np.asarray(grid, "<f8")[held].tobytes() for grid in (summary.mean, summary.sd))
    fields = [time_s, exact, summary.x_m, summary.y_m, summary.channels, mean, sd, hypothesis_rows(summary)]
    return pack(["map", *fields] if held.all() else ["sparse-map", *fields, zlib.compress(np.packbits(held).tobytes())])


def encode_health(time_s: float, health: Mapping[str, Any]) -> bytes:
    return pack(["health", time_s, health])


def decode_map_or_health(data: bytes) -> MapRecord | HealthRecord:
    raw = decode(_MAP_LISTS_DECODER, data)
    if max(map(len, (raw.exact_or_health, raw.x_m, raw.y_m, raw.channels, raw.hypotheses))) > _MAX_TABLE_BYTES:
        raise Malformed("one of its lists is too long")
    return decode(_MAP_OR_HEALTH_DECODER, data)


def hypothesis_rows(summary: MapSummary) -> HypothesisRows:
    return {
        channel: [(each.length_m, each.sigma, each.noise, each.weight) for each in hypotheses]
        for channel, hypotheses in summary.hypotheses.items()
    }


def hypotheses_from_rows(rows: HypothesisRows) -> dict[str, list[WeightedHypothesis]]:
    return {channel: [WeightedHypothesis(*row) for row in table] for channel, table in rows.items()}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _event_decoder() -> msgspec.msgpack.Decoder[Any]:
    """An event's record is its dataclass's fields in order, so the two cannot drift apart."""
    union: Any = None
    for kind, event_type in _EVENT_KINDS.items():
        fields: list[Any] = [
            (field.name, Finite if field.name == "time_s" else field.type)
            + (() if field.default is dataclasses.MISSING else (field.default,))
            for field in dataclasses.fields(event_type)
        ]
        row = msgspec.defstruct(event_type.__name__, fields, tag=kind, array_like=True)
        union = row if union is None else union | row
    return msgspec.msgpack.Decoder(union)


_EVENT_DECODER = _event_decoder()
_MAP_LISTS_DECODER = msgspec.msgpack.Decoder(_MapLists)
_POSE_DECODER = msgspec.msgpack.Decoder(PoseRecord)
_MAP_OR_HEALTH_DECODER: msgspec.msgpack.Decoder[Any] = msgspec.msgpack.Decoder(
    MapRecord | SparseMapRecord | HealthRecord
)
