"""A bag's topics and messages, through rosbags while its index holds and from the start of its files otherwise."""

import contextlib
import functools
import os
import random
import traceback
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from hostlink.formats.bags import detect
from hostlink.formats.bags.unindexed import Cut, Message, read_unindexed, uncompressed
from hostlink.model.errors import InputError

TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


@functools.cache
def _typestore(store: Stores) -> Any:
    types = get_typestore(store)
    for kind in set(TRANSFORMS) - types.types.keys():  # rosbags knows neither for ROS 1
        types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))
    return types


class BadMessage(ValueError):
    """It does not decode as its type."""


def decode(kind: str, data: bytes, ros_1: bool = False) -> Any:
    """By ROS's standard definitions, so a bag need hold none. A few changed after Humble. Raises BadMessage."""
    for store in (Stores.ROS1_NOETIC,) if ros_1 else (Stores.ROS2_HUMBLE, Stores.LATEST):
        types = _typestore(store)
        with contextlib.suppress(BadMessage), _damage_as(BadMessage):
            return types.deserialize_ros1(data, kind) if ros_1 else types.deserialize_cdr(uncompressed(data), kind)
    raise BadMessage(kind)


@contextlib.contextmanager
def _damage_as(kind: type[Exception]) -> Iterator[None]:
    """On bad bytes, rosbags lets through the errors of its parsers and of each library under it, of almost any type.

    So damage is told by where an error was raised. One in our own code, or a name that is missing, is a bug.
    """
    try:
        yield
    except (AttributeError, NameError, ImportError):
        raise
    except Exception as error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
        if not any(module.partition(".")[0] == "rosbags" for module in modules):
            raise
        raise kind(str(error)) from error


class Messages(ABC):
    """Encoded messages that can be read again and again."""

    kinds: dict[str, str]  # each topic's type
    totals: Counter[str]
    damaged = False
    is_whole = True  # and not only the first moments of a live robot
    ros_1 = False

    @abstractmethod
    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """By the time at which each was logged."""

    def sample(self, topics: Collection[str], count: int) -> dict[str, list[Any]]:
        """About `count` decoded messages of each topic, from all over the bag, and the same ones every time."""
        sampled: dict[str, list[Any]] = {}
        chance = random.Random(0)  # every nth message could miss one of several publishers that take turns
        for message in self.messages(topics):
            if chance.random() * self.totals[message.topic] < count:
                with contextlib.suppress(BadMessage):
                    decoded = self.decode(message)
                    sampled.setdefault(message.topic, []).append(decoded)
        return sampled

    def decode(self, message: Message) -> Any:
        return decode(message.kind, message.data, self.ros_1)


class Storage(Messages):
    def __init__(self, path: Path) -> None:
        self.path, self._files = path, detect.storage_files(path)
        start = detect.first_bytes(self._files[0]) if self._files else b""
        self.ros_1 = start.startswith(detect.ROS_1_MAGIC) or detect.mcap_profile(start) == b"ros1"
        self.damaged = any(map(_is_cut, self._files))
        self._indexed = not self.damaged and detect.mcap_profile(start) != b"ros1"
        self.kinds, self.totals = {}, Counter()
        try:
            if self._indexed:
                with _damage_as(Cut), self._reader() as reader:
                    for connection in (each for each in reader.connections if each.msgcount):
                        self.kinds[connection.topic] = connection.msgtype
                        self.totals[connection.topic] += connection.msgcount
        except Cut as error:
            if not self._files:
                raise InputError(f"{path}: the bag cannot be read: {error}") from None
            self._indexed, self.damaged = False, True
        if not self._indexed:
            self.kinds, self.totals = {}, Counter()
            for message in self._unindexed():
                self.kinds[message.topic] = message.kind
                self.totals[message.topic] += 1
        if not self.kinds:
            raise InputError(f"{path}: the bag {'is cut before its first message' if self.damaged else 'is empty'}")

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Damage ends them, and sets `damaged`."""
        if not self._indexed:
            yield from (message for message in self._unindexed() if message.topic in topics)
        elif topics:
            try:
                with _damage_as(Cut), self._reader() as reader:
                    chosen = [connection for connection in reader.connections if connection.topic in topics]
                    for connection, logged_ns, data in reader.messages(chosen):
                        yield Message(connection.topic, connection.msgtype, logged_ns, data)
            except Cut:
                self.damaged = True

    def _reader(self) -> Any:
        return (rosbag1 if self.ros_1 else rosbag2).Reader(self.path)

    def _unindexed(self) -> Iterator[Message]:
        for file in self._files:
            try:
                yield from read_unindexed(file)
            except Cut:
                self.damaged = True


def _is_cut(path: Path) -> bool:
    start, size = detect.first_bytes(path), path.stat().st_size
    if start.startswith(detect.SQLITE_MAGIC):
        page_bytes, pages = int.from_bytes(start[16:18], "big"), int.from_bytes(start[28:32], "big")
        return size < (1 << 16 if page_bytes == 1 else page_bytes) * pages
    if start.startswith(detect.MCAP_MAGIC):
        with path.open("rb") as file:
            file.seek(-len(detect.MCAP_MAGIC), os.SEEK_END)
            return file.read() != detect.MCAP_MAGIC
    return False
