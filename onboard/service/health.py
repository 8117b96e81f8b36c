"""How the service is doing, as the host, the console and `systemctl status` are told."""

import itertools
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from hostlink.model.estimates import Estimate, Grade, Verdict
from hostlink.model.events import Sample
from hostlink.model.health import NOT_CONFIGURED
from onboard.devices.device import DeviceStatus

MAX_WATCHED_CHANNELS = 64
LEAST_SILENCE_S = 2.0
SILENT_GAPS = 3.0  # a channel is silent after this many of its usual gaps between readings
FIRST_SILENCE_S = 60.0  # until its usual gap is known
_TIMED_READINGS = 32


class Counting(Protocol):
    @property
    def counts(self) -> Mapping[str, int]: ...


class Device(Counting, Protocol):
    def status(self) -> DeviceStatus: ...


class ChannelWatch:
    """Each channel's latest reading, and the channels whose readings have stopped. It is for one thread."""

    def __init__(self) -> None:
        self.latest: dict[str, float] = {}
        self._times_s: dict[str, deque[float]] = {}

    def observe(self, sample: Sample) -> None:
        for name, value in sample.values.items():
            if name not in self._times_s:
                if len(self._times_s) >= MAX_WATCHED_CHANNELS:
                    continue
                self._times_s[name] = deque(maxlen=_TIMED_READINGS)
            self.latest[name] = value
            self._times_s[name].append(sample.time_s)

    def silent(self, now_s: float) -> list[str]:
        """Their last readings are forgotten, so that none is shown as if it were new."""
        names = [name for name, times_s in self._times_s.items() if now_s - times_s[-1] > _silence_s(times_s)]
        for name in names:
            self.latest.pop(name, None)
        return names


def _silence_s(times_s: Sequence[float]) -> float:
    """The usual gap is the second longest, which allows for a sensor that reads in bursts but not for one outage."""
    gaps_s = sorted(later - earlier for earlier, later in itertools.pairwise(times_s))
    return max(SILENT_GAPS * gaps_s[-2], LEAST_SILENCE_S) if len(gaps_s) > 1 else FIRST_SILENCE_S


@dataclass(frozen=True, slots=True)
class Health:
    """Made on the loop's thread and never changed, so any thread may read it."""

    time_s: float = 0.0
    uptime_s: float = 0.0
    verdict: Verdict = field(default_factory=Verdict)
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # those of the warnings that mean that data is being lost
    timing: dict[str, dict[str, float]] = field(default_factory=dict)
    devices: dict[str, DeviceStatus] = field(default_factory=dict)
    checkpoints: dict[str, Any] = field(default_factory=dict)

    def message(self) -> dict[str, Any]:
        return {
            "uptime_s": self.uptime_s,
            **self.verdict.tables(),
            "counts": self.counts,
            "warnings": self.warnings,
            "faults": self.faults,
            "timing": self.timing,
            "devices": {
                name: {
                    "ok": status.ok,
                    "detail": status.detail,
                    "cause": status.cause and str(status.cause),
                    "fix": status.fix,
                }
                for name, status in self.devices.items()
                if status.detail != NOT_CONFIGURED
            },
            "checkpoints": self.checkpoints,
        }

    def status_line(self, estimate: Estimate | None) -> str:
        parts = []
        if estimate is not None:
            doing = "mapping" if estimate.mapping else "not mapping"
            parts.append(f"x {estimate.x_m:.2f} m, y {estimate.y_m:.2f} m, {estimate.state}, {doing}")
        if self.verdict.grade != Grade.GOOD:
            parts.append(f"verdict {self.verdict}")
        parts += [f"{name}: {status.detail}" for name, status in self.devices.items() if not status.ok]
        return "; ".join(parts + self.warnings)
