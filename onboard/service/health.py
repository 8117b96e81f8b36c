"""How the service is doing, as the host, the console and `systemctl status` are told."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from hostlink.model.estimates import Estimate
from onboard.devices.device import DeviceStatus


class Counting(Protocol):
    @property
    def counts(self) -> Mapping[str, int]: ...


class Device(Counting, Protocol):
    def status(self) -> DeviceStatus: ...


@dataclass(frozen=True, slots=True)
class Health:
    """Made on the loop's thread and never changed, so any thread may read it."""

    time_s: float = 0.0
    uptime_s: float = 0.0
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    timing: dict[str, dict[str, float]] = field(default_factory=dict)
    devices: dict[str, DeviceStatus] = field(default_factory=dict)
    checkpoints: dict[str, Any] = field(default_factory=dict)

    def message(self) -> dict[str, Any]:
        return {
            "uptime_s": self.uptime_s,
            "counts": self.counts,
            "warnings": self.warnings,
            "timing": self.timing,
            "devices": {
                name: {"ok": status.ok, "detail": status.detail, "fix": status.fix}
                for name, status in self.devices.items()
            },
            "checkpoints": self.checkpoints,
        }

    def status_line(self, estimate: Estimate | None) -> str:
        parts = []
        if estimate is not None:
            doing = "mapping" if estimate.mapping else "not mapping"
            parts.append(f"x {estimate.x_m:.2f} m, y {estimate.y_m:.2f} m, {estimate.state}, {doing}")
        parts += [f"{name}: {status.detail}" for name, status in self.devices.items() if not status.ok]
        return "; ".join(parts + self.warnings)
