"""The messages that carry a map file to a robot or from it. The link does not look inside the file."""

import hashlib
from typing import Annotated, Literal

import msgspec

from hostlink.recording.records import Tagged
from hostlink.recording.segments import Count

MAX_FILE_BYTES = 128 << 20
PART_BYTES = 8 << 10
MAX_CAUSE_CHARS = 1000

Digest = Annotated[bytes, msgspec.Meta(max_length=32)]
Cause = Annotated[str, msgspec.Meta(max_length=MAX_CAUSE_CHARS)]


class PutMap(Tagged, tag="put-map", frozen=True):
    """Begins or resumes sending a file, or asks how that stands."""

    ticket: Count  # drawn for each attempt, so that a file can be sent twice and a verdict asked for twice
    digest: Digest
    total: Count


class PutMapPart(Tagged, tag="put-map-part", frozen=True):
    ticket: Count
    offset: Count
    data: bytes


class GetMapFile(Tagged, tag="get-map-file", frozen=True):
    revision: Count
    offset: Count
    max_bytes: Count


class PutMapState(Tagged, tag="put-map-state", frozen=True):
    state: Literal["receiving", "checking", "taken", "refused"]
    received: Count
    cause: Cause = ""


class MapFilePart(Tagged, tag="map-file-part", frozen=True):
    revision: Count
    offset: Count = 0
    total: Count = 0  # 0 while the file is being made, or if it cannot be
    digest: Digest = b""
    data: bytes = b""
    cause: Cause = ""


def digest_of(data: bytes | bytearray) -> bytes:
    return hashlib.sha256(data).digest()
