"""One host, as the robot sees it: what it has been sent, and what its budget allows next."""

import math
from collections.abc import Callable

import msgspec

from hostlink.link.protocol import messages
from hostlink.link.protocol.map_messages import GetMapFile
from hostlink.link.protocol.settings import LinkSettings
from hostlink.link.protocol.tiles import TileSender
from hostlink.link.robot.published import Published, PublishedMap

POSE_INTERVAL_S = 0.25  # poses closer together than this share a message, and so its framing
MAP_INTERVAL_S = 1.5
HEALTH_SHARE, HYPOTHESES_SHARE, READINGS_SHARE = 0.12, 0.1, 0.1
MOST_DEBT_S = 10.0  # faults and readings do not wait for the map, unless the budget is overdrawn by this much
BUDGET_MARGIN = 0.92  # for the handshake, the host's requests and the last message's overshoot
AUTO_BYTES_S_A_CELL, AUTO_BYTES_S = 0.55, (550.0, 32_000.0)
NEEDS_SPARSE = "this host gets no map, since the map has unmapped sites: subscribe with `sparse`"


class TokenBucket:
    """A token bucket that can go into debt, so a message of any size passes and the average still holds."""

    def __init__(self, rate_bytes_s: float, now_s: float) -> None:
        self.rate_bytes_s = rate_bytes_s
        self.level_bytes = 1.0
        self._filled_s = now_s

    def fill(self, now_s: float) -> None:
        self.level_bytes = min(self.level_bytes + (now_s - self._filled_s) * self.rate_bytes_s, self.rate_bytes_s)
        self._filled_s = now_s

    def spend(self, size: float) -> None:
        self.level_bytes -= size + messages.FRAMING_BYTES


class Peer:
    """`send` must not block, and returns false if the host's queue is full. Nothing is kept for a host that is slow."""

    def __init__(self, send: Callable[[bytes], bool], settings: LinkSettings, next_pose: int, now_s: float) -> None:
        self.live = self.sparse = self.wants_readings = False
        self.key = b""
        self.descriptor = -1
        self.request: messages.Fetch | messages.GetMap | messages.GetPanorama | GetMapFile | None = None
        self.bulk = TokenBucket(settings.bulk_budget, now_s)
        self.recording = False  # it has fetched, so a closing robot waits for it
        self.fix_tally = [0, 0]  # taken, refused
        self.sent_s = now_s
        self._send = send
        self._budget_bytes_s = settings.budget
        self._bucket = TokenBucket(BUDGET_MARGIN * settings.budget if settings.budget else AUTO_BYTES_S[0], now_s)
        self._now_s = now_s
        self._next_pose = next_pose
        self._pose_bytes_s = 0.0
        self._poses_sent_s = self._map_taken_s = self._health_sent_s = now_s - 60
        self._health_due_s = self._hypotheses_due_s = self._readings_due_s = now_s
        self._health: dict[str, bytes] = {}
        self._alarms = self._faults = self._hypotheses = b""
        self._readings: messages.Readings | None = None
        self._map: PublishedMap | None = None
        self._tiles: TileSender | None = None
        self._tiles_waiting = self._map_refused = False
        self._unsent: bytes | None = None

    @property
    def over_budget(self) -> bool:
        return self._budget_bytes_s is not None and self._pose_bytes_s > self._bucket.rate_bytes_s

    def send(self, data: bytes) -> bool:
        if sent := self._send(data):
            self.sent_s = self._now_s
        return sent

    def push(self, published: Published, now_s: float) -> None:
        """Send what is due, in order of priority: poses, health, readings, the map, then the hypotheses' weights."""
        self._pose_bytes_s *= math.exp((self._now_s - now_s) / 5)
        self._now_s = now_s
        self._bucket.fill(now_s)
        self.bulk.fill(now_s)
        if self.live:
            if now_s - self._poses_sent_s >= POSE_INTERVAL_S:
                self.push_poses(published)
            health_age_s = now_s - self._health_sent_s
            due = now_s >= self._health_due_s or (published.alarms != self._alarms and health_age_s >= 2)
            debt_s = -self._bucket.level_bytes / self._bucket.rate_bytes_s
            urgent = published.faults != self._faults and debt_s < MOST_DEBT_S
            if urgent or (due and (debt_s < 0 or health_age_s > 30)):
                self.push_health(published)
            if self.wants_readings and now_s >= self._readings_due_s and debt_s < MOST_DEBT_S:
                self._push_readings(published.readings)
            if newest := published.map:
                self._push_map(newest)
        if now_s - self.sent_s >= messages.ALIVE_INTERVAL_S:
            self._send_summary(messages.encode(messages.Alive()))

    def push_poses(self, published: Published) -> None:
        if not published.poses or published.poses[-1][0] < self._next_pose:
            return
        poses = [pose for pose in published.poses.copy() if pose[0] >= self._next_pose]
        data = messages.encode(messages.Poses(poses[0][0], [msgspec.Raw(record) for _, record in poses]))
        if self.send(data):
            self._next_pose, self._poses_sent_s = poses[-1][0] + 1, self._now_s
            self._pose_bytes_s += (len(data) + messages.FRAMING_BYTES) / 5
            if self._budget_bytes_s:
                self._bucket.spend(len(data))
                # Forget a debt that a long burst of poses left, or the map would wait as long again.
                self._bucket.level_bytes = max(self._bucket.level_bytes, -30 * self._budget_bytes_s)

    def push_health(self, published: Published) -> None:
        alarms, faults, health = published.alarms, published.faults, published.health
        if self._map_refused:
            warnings = msgspec.msgpack.decode(health["warnings"]) if "warnings" in health else []
            health = health | {"warnings": msgspec.msgpack.encode([*warnings, NEEDS_SPARSE])}
        changes = {key: msgspec.Raw(value) for key, value in health.items() if self._health.get(key) != value}
        data = messages.encode(messages.Health(changes | dict.fromkeys(self._health.keys() - health.keys())))
        if health != self._health and self._send_summary(data):
            self._health, self._alarms, self._faults, self._health_sent_s = health, alarms, faults, self._now_s
            self._health_due_s = self._now_s + self._interval_s(len(data), HEALTH_SHARE)

    def _push_readings(self, readings: messages.Readings | None) -> None:
        if readings and readings != self._readings and self._send_summary(data := messages.encode(readings)):
            self._readings = readings
            self._readings_due_s = self._now_s + self._interval_s(len(data), READINGS_SHARE)

    def _push_map(self, newest: PublishedMap) -> None:
        # Such a host would take the padding of unmapped sites for readings.
        self._map_refused = not self.sparse and newest.has_unmapped_sites
        if self._map_refused:
            return
        if self._unsent and self._send_summary(self._unsent):
            self._unsent = None
        if self._unsent or self._bucket.level_bytes <= 0:
            return
        due = newest is not self._map and self._now_s - self._map_taken_s >= MAP_INTERVAL_S
        if not (due and self._take_map(newest)) and self._tiles and self._tiles_waiting:
            spare_bytes_s = self._bucket.rate_bytes_s * (1 - HEALTH_SHARE - HYPOTHESES_SHARE)
            spare_bytes_s -= self._pose_bytes_s if self._budget_bytes_s else 0
            message = self._tiles.next_message(spare_bytes_s, max(self._bucket.level_bytes, spare_bytes_s))
            self._tiles_waiting = message is not None
            if message and not self._send_summary(data := messages.encode(message)):
                self._unsent = data
        # They wait for the tiles, but not for ever.
        if self._now_s >= self._hypotheses_due_s + (10 if self._tiles_waiting else 0):
            data = newest.hypotheses_message
            if data != self._hypotheses and self._send_summary(data):
                self._hypotheses = data
                self._hypotheses_due_s = self._now_s + self._interval_s(len(data), HYPOTHESES_SHARE)

    def _take_map(self, newest: PublishedMap) -> bool:
        tiled, tiles = newest.tiles, self._tiles
        if tiles and tiles.tiled.layout == tiled.layout:
            tiles.update(tiled)
        elif tiles and self.sparse and (extent := tiled.extent_from(tiles.tiled.layout)):
            if not self._send_summary(messages.encode(extent)):
                return False
            tiles.update(tiled, extent)
        elif self._send_summary(messages.encode(tiled.layout)):
            self._tiles = TileSender(tiled)
        else:
            return False
        self._map, self._map_taken_s, self._tiles_waiting = newest, self._now_s, True
        if not self._budget_bytes_s:
            low, high = AUTO_BYTES_S
            self._bucket.rate_bytes_s = min(max(AUTO_BYTES_S_A_CELL * tiled.cell_count, low), high)
        return True

    def _send_summary(self, data: bytes) -> bool:
        if sent := self.send(data):
            self._bucket.spend(len(data))
        return sent

    def _interval_s(self, size: int, share: float) -> float:
        return max(1.0, (size + messages.FRAMING_BYTES) / (share * self._bucket.rate_bytes_s))
