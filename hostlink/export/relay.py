"""Feeding PlotJuggler's UDP server: one plain msgpack map a datagram, each with its time under `t`."""

import logging
import math
import re
import socket
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgpack

from hostlink.formats.results.files import POSE_COLUMNS, pose_row
from hostlink.link.host.client import RobotClient
from hostlink.link.protocol.settings import Address
from hostlink.model.errors import InputError
from hostlink.model.estimates import STATES, Estimate, MapSummary
from hostlink.recording.saved import Saved

log = logging.getLogger(__name__)

DEFAULT_TARGET = "127.0.0.1:9870"
MAX_DATAGRAM_BYTES = 60_000
_LONGEST_PAUSE_S = 2.0  # between two poses that are played from disk
_HEALTH_DEPTH = 4

Datagram = dict[str, Any]


def relay(datagrams: Iterable[Datagram], target: str) -> int:
    """Send until the datagrams end or the user interrupts. Returns how many were sent."""
    address = Address.parse(target if re.search(r":\d+$", target) else f"{target}:{DEFAULT_TARGET.partition(':')[2]}")
    try:
        places = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--plotjuggler {target}: {getattr(error, 'strerror', None) or error}") from error
    family, *_, place = min(places, key=lambda option: option[0] != socket.AF_INET)
    sent = failed = 0
    with socket.socket(family, socket.SOCK_DGRAM) as sender:
        try:
            for datagram in datagrams:
                data = msgpack.packb(datagram)
                try:
                    if len(data) > MAX_DATAGRAM_BYTES:
                        raise OSError("too long for a datagram")
                    sender.sendto(data, place)
                    sent += 1
                except OSError as error:
                    if not failed:
                        log.warning("cannot send to %s: %s; carrying on", address, error)
                    failed += 1
        except KeyboardInterrupt:
            pass
    if failed:
        log.warning("%d datagrams could not be sent", failed)
    return sent


def live_datagrams(client: RobotClient, until_s: float) -> Iterator[Datagram]:
    """Every pose, and health and hypotheses when they change, until `until_s` on the monotonic clock."""
    health: Mapping[str, Any] = {}
    hypotheses: Datagram = {}
    problem, time_s = "", None
    while time.monotonic() < until_s:
        for pose in client.take_poses(0.2):
            time_s = pose.time_s
            yield _pose(pose)
        if client.problem != problem:
            problem = client.problem
            log.info("%s: %s", client.address, problem or "connected")
        if time_s is None:  # one datagram without a time would turn PlotJuggler back to arrival times
            continue
        if client.state.health != health:
            health = client.state.health
            yield {"t": time_s, "health": _numbers(health, _HEALTH_DEPTH)}
        if (field := client.state.map) is not None and (newest := _hypotheses(field)) != hypotheses:
            hypotheses = newest
            yield {"t": time_s, "field": hypotheses}


def saved_datagrams(saved: Saved, speed: float, until_s: float) -> Iterator[Datagram]:
    """The poses on disk, at `speed` times their own pace."""
    due_s, previous_s = time.monotonic(), math.inf
    for _, pose in saved.poses():
        due_s += min(max(pose.time_s - previous_s, 0.0) / speed, _LONGEST_PAUSE_S)
        if due_s > until_s:
            return
        time.sleep(max(due_s - time.monotonic(), 0.0))
        previous_s = pose.time_s
        yield _pose(pose)


def _pose(pose: Estimate) -> Datagram:
    row = dict(zip(POSE_COLUMNS, pose_row(pose, 1), strict=True))
    row["state"] = STATES.index(pose.state)  # text would not plot
    del row["run"]
    return {"t": float(row.pop("t")), "pose": {name: float(value) for name, value in row.items()}}


def _hypotheses(field: MapSummary) -> Datagram:
    """Each channel's hyperparameters, averaged by their weights."""
    return {
        channel: {
            "length": sum(each.weight * each.length_m for each in hypotheses),
            "sigma": sum(each.weight * each.sigma for each in hypotheses),
            "noise": sum(each.weight * each.noise for each in hypotheses),
        }
        for channel, hypotheses in field.hypotheses.items()
    }


def _numbers(tree: Mapping[Any, Any], depth: int) -> Datagram:
    """Only what plots, under text keys: PlotJuggler's server stops at the first datagram that it cannot parse."""
    kept: Datagram = {}
    for key, value in tree.items():
        if isinstance(value, int | float):
            kept[str(key)] = value
        elif isinstance(value, Mapping) and depth > 1 and (branch := _numbers(value, depth - 1)):
            kept[str(key)] = branch
    return kept
