"""The newest of what a robot has sent, put together from its summaries."""

import dataclasses
from typing import Any

from hostlink.link.protocol.messages import Extent, Health, Hello, Hypotheses, Layout, Poses, Readings, Reply, Tiles
from hostlink.link.protocol.tiles import TileReceiver
from hostlink.model.estimates import Estimate, MapSummary, WeightedHypothesis
from hostlink.recording.records import Malformed, decode_pose, hypotheses_from_rows

MAX_HEALTH_KEYS = 256


class LiveState:
    """Each attribute is replaced whole and never changed, so another thread can read it."""

    def __init__(self) -> None:
        self.pose: Estimate | None = None
        self.health: dict[str, Any] = {}
        self.readings: Readings | None = None
        self.map: MapSummary | None = None  # quantised; None until every tile has come
        self.map_time_s: float | None = None  # on the robot's clock; every tile is at least this new
        self.map_revision = 0
        self._tiles: TileReceiver | None = None
        self._hypotheses: dict[str, list[WeightedHypothesis]] = {}
        self._new_health = self._new_layout = False

    def apply(self, message: Reply) -> None:
        """Raises Malformed, leaving the state as it was."""
        match message:
            case Hello():
                self._tiles, self._new_health, self.readings = None, True, None
            case Poses() if message.records:
                self.pose = decode_pose(message.records[-1]).estimate()
            case Health():
                merged = ({} if self._new_health else self.health) | message.changes
                if len(merged) > MAX_HEALTH_KEYS:
                    raise Malformed("too many keys")
                self.health = {key: value for key, value in merged.items() if value is not None}
                self._new_health = False
            case Readings():
                self.readings = message
            case Hypotheses():
                self._hypotheses = hypotheses_from_rows(message.rows)
                if self.map:
                    self.map = self._with_hypotheses(self.map)
            case Layout():
                self._tiles, self._new_layout = TileReceiver(message), True
            case Extent():
                if self._tiles is None:
                    raise Malformed("an extent before its layout")
                self._tiles, self._new_layout = self._tiles.on_extent(message), True
            case Tiles():
                self._add_tiles(message)

    def _add_tiles(self, message: Tiles) -> None:
        if self._tiles is None:
            raise Malformed("tiles before their layout")
        changed = self._tiles.add(message)
        if self._tiles.complete:
            self.map_time_s = message.as_of_s
            if changed or self._new_layout:
                self.map, self._new_layout = self._with_hypotheses(self._tiles.summary()), False
                self.map_revision += 1

    def _with_hypotheses(self, summary: MapSummary) -> MapSummary:
        known = {name: self._hypotheses[name] for name in summary.channels if name in self._hypotheses}
        return dataclasses.replace(summary, hypotheses=known)
