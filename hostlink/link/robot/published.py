"""The newest of everything that the robot offers. The loop stores it; the server's thread turns it into messages."""

from collections import deque
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from hostlink.formats.common.images import encode_jpeg
from hostlink.link.protocol.messages import MAX_BATCH_BYTES, GetMap, MapPart, Panorama, Readings
from hostlink.link.protocol.tiles import TiledMap
from hostlink.model.estimates import MapSummary
from hostlink.model.sparse_maps import mapped_sites
from hostlink.recording.records import encode_map, hypothesis_rows, pack

RECENT_POSES = 1024
PANORAMA_QUALITY = 75
_KEPT_EXACT_MAPS = 2


class PublishedMap:
    """Its forms are made when a host first needs them, so a robot alone pays nothing."""

    def __init__(self, revision: int, time_s: float, summary: MapSummary) -> None:
        self.revision = revision
        self._time_s = time_s
        self._summary = summary

    @cached_property
    def tiles(self) -> TiledMap:
        return TiledMap(self._time_s, self._summary)

    @cached_property
    def has_unmapped_sites(self) -> bool:
        return not mapped_sites(self._summary).all()

    def exact(self) -> bytes:
        return encode_map(self._time_s, self._summary, exact=True)

    @cached_property
    def hypotheses_message(self) -> bytes:
        return pack_briefly(["hypotheses", hypothesis_rows(self._summary)])


class Published:
    """Each attribute is replaced whole, so neither thread needs a lock."""

    def __init__(self, next_pose: int, next_input: int) -> None:
        self.poses: deque[tuple[int, bytes]] = deque(maxlen=RECENT_POSES)
        self.cut = (next_pose, next_input)  # the inputs before the second give the poses before the first
        self.map: PublishedMap | None = None
        self.health: dict[str, bytes] = {}
        self.alarms = b""  # the part of the health that should not wait its turn when it changes
        self.faults = b""  # the part of that which does not wait for the budget either
        self.readings: Readings | None = None
        self.panorama: tuple[int, NDArray[np.uint8]] | None = None
        self._jpeg = Panorama(0, b"")
        self._exact_maps: dict[int, bytes] = {}  # by revision: those that hosts are in the middle of fetching

    def map_part(self, request: GetMap) -> MapPart:
        revision, offset, held = request.revision, request.offset, self._exact_maps
        if offset == 0 or revision not in held:
            if (newest := self.map) is None:
                return MapPart(0, 0, 0, b"")
            revision, offset = newest.revision, 0
            if revision not in held:
                held[revision] = newest.exact()
            if len(held) > _KEPT_EXACT_MAPS:
                del held[min(held)]
        data = held[revision]
        return MapPart(revision, offset, len(data), data[offset : offset + min(request.max_bytes, MAX_BATCH_BYTES)])

    def panorama_after(self, held_revision: int) -> Panorama:
        if (newest := self.panorama) is None or newest[0] == held_revision:
            return Panorama(held_revision, b"")
        if self._jpeg.revision != newest[0]:
            picture = Image.fromarray(np.ascontiguousarray(newest[1]))
            self._jpeg = Panorama(newest[0], encode_jpeg(picture, PANORAMA_QUALITY))
        return self._jpeg


def pack_briefly(value: Any) -> bytes:
    try:
        return pack(value, single=True)
    except OverflowError:
        return pack(value)
