"""Every message of the link, each one msgpack array in one ZeroMQ frame. docs/messages.md describes them."""

import zlib
from typing import Annotated, Any, Literal

import msgspec

from hostlink.formats.common.settings import Finite, Positive
from hostlink.link.protocol.map_messages import PART_BYTES, GetMapFile, MapFilePart, PutMap, PutMapPart, PutMapState
from hostlink.recording.records import MAX_RECORD_BYTES, HypothesisRows, Malformed, Tagged, decode
from hostlink.recording.segments import Count

PROTOCOL_VERSION = 1
MAX_REQUEST_BYTES = PART_BYTES + 64  # the longest is a part of a map file
MAX_REPLY_BYTES = 2 * MAX_RECORD_BYTES
MAX_BATCH_BYTES = 256 << 10
FRAMING_BYTES = 42  # at most: 9 of ZMTP's and 33 of CURVE's
ALIVE_INTERVAL_S = 2.0
MAX_FIX_AGE_S, MAX_FIX_LEAD_S = 2.0, 0.25
MAX_TILE_SHIFT = 1 << 16

FetchedStream = Literal["poses", "inputs"]
_Side = Annotated[int, msgspec.Meta(ge=1, le=1 << 20)]
_Shift = Annotated[int, msgspec.Meta(ge=-MAX_TILE_SHIFT, le=MAX_TILE_SHIFT)]


class Subscribe(Tagged, tag="subscribe", frozen=True):
    version: int
    live: bool = True
    sparse: bool = False  # the host knows `Extent`, unmapped sites and sparse map records
    readings: bool = False  # the host wants `Readings`


class Ping(Tagged, tag="ping", frozen=True):
    echo: float


class Fetch(Tagged, tag="fetch", frozen=True):
    stream: FetchedStream
    session: Count
    sequence: Count
    max_bytes: Count


class GetMap(Tagged, tag="get-map", frozen=True):
    revision: Count
    offset: Count
    max_bytes: Count


class GetPanorama(Tagged, tag="get-panorama", frozen=True):
    revision: Count


class SendFix(Tagged, tag="fix", frozen=True):
    time_s: Finite
    x_m: Finite
    y_m: Finite
    sigma_m: Positive


class Done(Tagged, tag="done", frozen=True):
    """The host has all that it wants from a robot that is closing."""


class Hello(Tagged, tag="hello", frozen=True):
    version: int
    log_id: Annotated[str, msgspec.Meta(max_length=64)] = ""
    session: Count = 0
    next_pose: Count = 0
    map_files: bool = True  # never false, but an array cannot shrink within a version


class Refused(Tagged, tag="refused", frozen=True):
    cause: Literal["revoked", "busy"]


class Alive(Tagged, tag="alive", frozen=True):
    """Sent when nothing else has been, so that silence means a dead link."""


class Closing(Tagged, tag="closing", frozen=True):
    """The service is stopping, and waits a moment for hosts to fetch the rest."""


class Poses(Tagged, tag="poses", frozen=True):
    first: Count
    records: list[msgspec.Raw]


class Health(Tagged, tag="health", frozen=True):
    changes: dict[str, Any]


class Readings(Tagged, tag="readings", frozen=True):
    """Each channel's latest reading, and where the robot was at the last of them."""

    x_m: float
    y_m: float
    values: Annotated[dict[str, float], msgspec.Meta(max_length=256)]


class Hypotheses(Tagged, tag="hypotheses", frozen=True):
    rows: HypothesisRows


class Layout(Tagged, tag="layout", frozen=True):
    x_range_m: tuple[Finite, Finite]
    y_range_m: tuple[Finite, Finite]
    nx: _Side
    ny: _Side
    channels: list[str]


class Extent(Tagged, tag="extent", frozen=True):
    """The map has grown or shrunk. Its tiles stay where they are on the ground, and new ones are blank."""

    x_range_m: tuple[Finite, Finite]
    y_range_m: tuple[Finite, Finite]
    nx: _Side
    ny: _Side
    column: _Shift  # of the tile that was the first
    row: _Shift


class Tiles(Tagged, tag="tiles", frozen=True):
    as_of_s: Finite | None  # the whole map is at least this new; None until every tile has been sent
    deflated: bytes


class Pong(Tagged, tag="pong", frozen=True):
    echo: float
    time_s: Finite
    next_pose: Count
    next_input: Count
    fixes_taken: Count
    fixes_refused: Count


class Records(Tagged, tag="records", frozen=True):
    stream: FetchedStream
    session: Count
    first: Count
    more: bool
    config: Annotated[str, msgspec.Meta(max_length=MAX_RECORD_BYTES // 4)]
    deflated: bytes

    def unpack(self) -> list[bytes]:
        return [bytes(record) for record in decode(_RAW_LIST, inflate(self.deflated))]


class MapPart(Tagged, tag="map-part", frozen=True):
    revision: Count
    offset: Count
    total: Count
    data: bytes


class Panorama(Tagged, tag="panorama", frozen=True):
    revision: Count
    jpeg: bytes


Request = Subscribe | Ping | Fetch | GetMap | GetPanorama | SendFix | Done | PutMap | PutMapPart | GetMapFile
Summary = Poses | Health | Readings | Hypotheses | Layout | Extent | Tiles
Reply = Hello | Refused | Alive | Closing | Summary | Pong | Records | MapPart | Panorama | PutMapState | MapFilePart

_REQUEST: msgspec.msgpack.Decoder[Any] = msgspec.msgpack.Decoder(Request)
_REPLY: msgspec.msgpack.Decoder[Any] = msgspec.msgpack.Decoder(Reply)
_RAW_LIST = msgspec.msgpack.Decoder(Annotated[list[msgspec.Raw], msgspec.Meta(max_length=MAX_BATCH_BYTES)])


def encode(message: Request | Reply) -> bytes:
    return msgspec.msgpack.encode(message)


def decode_request(data: bytes) -> Request:
    return decode(_REQUEST, data)


def decode_reply(data: bytes) -> Reply:
    return decode(_REPLY, data)


def deflate_records(records: list[bytes]) -> bytes:
    data = msgspec.msgpack.encode([msgspec.Raw(record) for record in records])
    mostly_jpeg = len(data) > 200 * len(records)
    return zlib.compress(data, level=0 if mostly_jpeg and len(data) > 8192 else 3)


def inflate(deflated: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(deflated, MAX_REPLY_BYTES)
    except zlib.error as error:
        raise Malformed(str(error)) from error
    if not inflater.eof:
        raise Malformed("the deflated data is cut, or too large")
    return data
