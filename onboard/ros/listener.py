"""The node's subscriptions: it finds topics by their types, and takes their messages still encoded."""

import importlib
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from hostlink.formats.bags.live import Heard, LiveReader
from hostlink.formats.bags.storage import TRANSFORMS
from hostlink.formats.bags.topics import COMMANDS, role_of
from hostlink.formats.bags.unindexed import Message
from hostlink.model.events import Event
from onboard.devices.device import Cause, DeviceStatus, Emit

log = logging.getLogger(__name__)

SETTLE_S = 2.0  # for the other topics to speak, once those that a start needs have
SILENCE_S = 3.0

_MOST_TOPICS = 256
_QUEUED, _QUEUED_IMAGES = 2000, 4


def message_class(kind: str) -> Any:
    """None if its package is not installed."""
    package, _, name = kind.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except ImportError:
        return None


class Listener:
    """All runs on the node's thread, but for `status` and `counts`, and what is done under `lock`."""

    def __init__(self, node: Any, named: Sequence[tuple[str, str]]) -> None:
        self.lock = threading.Lock()
        self.tally: Counter[str] = Counter()
        self.heard = Heard()
        self.reader: LiveReader | None = None
        self.warnings: list[str] = []
        self._node, self._named = node, named
        self._emit: Emit = lambda event: None
        self._subscriptions: dict[str, Any] = {}
        self._complete_s = math.inf
        self._led_s = -math.inf

    @property
    def counts(self) -> Counter[str]:
        return Counter(dict(self.tally))

    def status(self) -> DeviceStatus:
        """Commands are published only while someone drives, so their silence is no fault."""
        reader = self.reader
        assert reader
        if time.monotonic() - self._led_s > SILENCE_S and reader.bag.kinds[reader.leader] not in COMMANDS:
            fix = "Check its driver; or the simulator or bag has paused"
            return DeviceStatus(False, f"{reader.leader} is silent", Cause.SILENT, fix)
        return DeviceStatus(True, f"reading {', '.join(dict(reader.bag.topics.roles))}")

    def lacking(self) -> list[str]:
        with self.lock:
            return self.heard.lacking(self._named)

    def has_settled(self) -> bool:
        if not self.lacking():
            self._complete_s = min(self._complete_s, time.monotonic())
        return time.monotonic() - self._complete_s >= SETTLE_S

    def begin(self, reader: LiveReader, emit: Emit) -> None:
        """Under `lock`: read what has been heard, and from now on each message as it comes."""
        self.reader, self._emit, self._led_s = reader, emit, time.monotonic()
        self._emit_all(reader.catch_up(self.heard))

    def finish(self) -> None:
        if self.reader:
            self._emit_all(self.reader.rest())

    def look_for_topics(self) -> None:
        with self.lock:
            for topic, (kind, *_) in self._node.get_topic_names_and_types():
                kind = TRANSFORMS[0] if topic.endswith("/tf_static") else kind
                if not self._wants(topic, kind):
                    if subscription := self._subscriptions.pop(topic, None):
                        self._node.destroy_subscription(subscription)
                elif topic not in self._subscriptions and len(self._subscriptions) < _MOST_TOPICS:
                    self._subscribe(topic, kind)
            for topic, role in self.reader.late_topics.items() if self.reader else ():
                self.warn(f"{topic} began too late to be used; start again with --topic {role}={topic} to wait for it")

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            log.warning("%s", warning)

    def _wants(self, topic: str, kind: str) -> bool:
        return self.reader.wants(topic, kind) if self.reader else bool(role_of(kind)) or kind in TRANSFORMS

    def _subscribe(self, topic: str, kind: str) -> None:
        """A subscription that asks for more than a publisher offers gets nothing from it."""
        offers = [each.qos_profile for each in self._node.get_publishers_info_by_topic(topic)]
        if not offers:
            return
        if (message_type := message_class(kind)) is None:
            self.warn(f"{topic} is not read, since the package {kind.partition('/')[0]} is not installed")
            return
        qos = QoSProfile(depth=_QUEUED_IMAGES if role_of(kind) == "frames" else _QUEUED)
        if any(offer.reliability != ReliabilityPolicy.RELIABLE for offer in offers):
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
        if topic.endswith("_static") and all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers):
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        self._subscriptions[topic] = self._node.create_subscription(
            message_type, topic, lambda data: self._take(topic, kind, data), qos, raw=True
        )

    def _take(self, topic: str, kind: str, data: bytes) -> None:
        message = Message(topic, kind, self._node.get_clock().now().nanoseconds, data)
        with self.lock:
            if self.reader is None:
                self.heard.add(message)
                return
            if topic == self.reader.leader:
                self._led_s = time.monotonic()
            self._emit_all(self.reader.events(message))

    def _emit_all(self, events: Iterable[Event]) -> None:
        for event in events:
            self._emit(event)
