"""The robot's end of the link: all that the service's loop calls. Only `start`, `tail` and `close` can block."""

import secrets
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.link.protocol.keys import RobotKeys
from hostlink.link.protocol.messages import Readings
from hostlink.link.protocol.settings import LinkSettings, share_address
from hostlink.link.robot.map_exchange import MapExchange
from hostlink.link.robot.published import Published, PublishedMap, pack_briefly
from hostlink.link.robot.server import Server
from hostlink.link.robot.shared_page import SharedPage
from hostlink.model.estimates import Estimate, MapSummary
from hostlink.model.events import Event, Fix, Frame, Sample, Session
from hostlink.recording import records
from hostlink.recording.recorder import Recorder
from hostlink.recording.segments import Lineage, Mark
from hostlink.recording.streams import FOLDER_NAME
from hostlink.recording.tail import Tail

MAX_HEALTH_BYTES = 64 << 10
_FRAMING_BYTES = 32  # of a record in its file
_INPUT_FAULTS = ("inputs not recorded", "recording writes that failed")


class InputTally(NamedTuple):
    """How much had been recorded at some moment, and how often that had failed."""

    size_bytes: int
    faults: int


class RobotLink:
    """Records to a ring under `state_dir` and serves hosts.

    `begin_run`, `record` and `publish_pose` belong to one thread; the other methods may be called from any.
    """

    def __init__(self, settings: LinkSettings, state_dir: Path) -> None:
        self._settings = settings
        self._state_dir = state_dir
        self._folder = state_dir / FOLDER_NAME
        self._page: SharedPage | None = None
        self._keys = RobotKeys(state_dir)
        self._counts: Counter[str] = Counter()
        self._time_s = 0.0
        self._revision = 0
        self._started = False
        self._run = ""
        self._input_bytes = 0

    def start(self) -> None:
        """Open the ring and listen. A disk that fails only gives a warning; an address that is in use raises."""
        capacity_bytes = int(self._settings.ring_mb * 1e6)
        self._recorder = Recorder(self._folder, capacity_bytes, self._settings.sync_interval, self._counts)
        self._published = Published(*self._next_numbers())
        try:
            self._server = Server(self._settings, self._keys, self._published, self._recorder, self._counts)
        except BaseException:
            self._recorder.close()
            raise
        if listen := share_address(self._settings.share):
            self._page = SharedPage(listen, self._server.address, self._server.page_pairing, self._state_dir)
        self._started = True

    def close(self) -> None:
        """Finish the files, and give connected hosts a few seconds to fetch the rest and the last map."""
        if self._started:
            self._started = False
            self._published.cut = self._next_numbers()
            self._recorder.close()
            self._server.close()
            if self._page:
                self._page.close()

    @property
    def endpoint(self) -> str:
        return str(self._server.address)

    @property
    def host_count(self) -> int:
        return self._server.host_count

    @property
    def maps(self) -> MapExchange:
        """The map files that hosts send and ask for."""
        return self._server.maps

    @property
    def counts(self) -> Counter[str]:
        """A copy of what was dropped or refused, by cause."""
        return Counter(dict(self._counts))

    def faults(self) -> list[str]:
        """Those of the warnings that mean that data is being lost."""
        return [self._recorder.fault] if self._recorder.fault else []

    def warnings(self) -> list[str]:
        warnings = self.faults()
        if self._page and self._page.fault:
            warnings.append(self._page.fault)
        if self._server.over_budget:
            warnings.append("poses alone fill [link] budget, so hosts get no live map")
        return warnings

    def tail(self, mark: Mark) -> Tail:
        """What earlier runs recorded after the mark."""
        return Tail(self._folder, mark)

    def begin_run(self, follows: Mark | None, boot_id: str) -> None:
        """Call just before recording a Session, with the end of the inputs that the estimator already holds."""
        self._run = secrets.token_hex(8)
        lineage = Lineage(self.mark(), follows, boot_id)
        self._recorder.origin = msgspec.structs.replace(self._recorder.origin, lineage=lineage)

    def mark(self) -> Mark:
        """Where the next input will be recorded."""
        return Mark(self._run, self._recorder.next_sequence["inputs"])

    def tally(self) -> InputTally:
        faults = sum(count for cause, count in dict(self._counts).items() if cause.startswith(_INPUT_FAULTS))
        return InputTally(self._input_bytes, faults)

    def holds_inputs_since(self, earlier: InputTally) -> bool:
        """False once one has been dropped, and well before the ring overwrites the first."""
        now, capacity_bytes = self.tally(), self._recorder.streams["inputs"].capacity_bytes or 0
        return now.faults == earlier.faults and now.size_bytes - earlier.size_bytes < capacity_bytes / 2

    def record(self, event: Event) -> None:
        """Call with every event that the estimator is given, in order, and before publishing its pose."""
        if isinstance(event, Session):
            self._recorder.set_config(records.config_json(event))
        data = records.encode_event(event)
        if len(data) > records.MAX_RECORD_BYTES:
            self._counts["inputs not recorded: too large"] += 1
            self._recorder.next_sequence["inputs"] += 1
        else:
            self._recorder.add("inputs", event.time_s, data)
            self._input_bytes += len(data) + _FRAMING_BYTES
        self._time_s = event.time_s if isinstance(event, Session) else max(self._time_s, event.time_s)
        if not isinstance(event, Sample | Frame):
            self._published.cut = self._next_numbers()

    def publish_pose(self, estimate: Estimate, step_s: float | None = None) -> None:
        data = records.encode_pose(estimate, step_s)
        self._published.poses.append((self._recorder.add("poses", estimate.time_s, data), data))
        self._published.cut = self._next_numbers()
        self._time_s = estimate.time_s

    def publish_map(self, summary: MapSummary, time_s: float | None = None) -> None:
        """`time_s` is when the map was copied from the estimator; by default, the newest event's."""
        if summary.mean.size > records.MAX_MAP_CELLS:
            self._counts["maps not sent: too large"] += 1
            return
        time_s = self._time_s if time_s is None else float(time_s)
        previous = self._published.map
        self._published.map = PublishedMap(previous.revision + 1 if previous else 1, time_s, summary)
        self._recorder.offer_map(time_s, summary)

    def publish_health(self, health: Mapping[str, Any]) -> None:
        # Single precision would move the origin by up to a metre.
        packed = {key: (records.pack if key == "origin" else pack_briefly)(value) for key, value in health.items()}
        if sum(map(len, packed.values())) > MAX_HEALTH_BYTES:
            self._counts["health reports not sent: too large"] += 1
            return
        devices = health.get("devices")
        states = devices.values() if isinstance(devices, Mapping) else ()
        working = bytes(bool(state.get("ok")) for state in states if isinstance(state, Mapping))
        self._published.health, self._published.alarms = packed, working + packed.get("warnings", b"")
        self._published.faults = working + packed.get("faults", b"") + packed.get("verdict", b"")
        self._recorder.offer_health(self._time_s, records.encode_health(self._time_s, dict(health)))

    def publish_readings(self, estimate: Estimate, latest: Mapping[str, float]) -> None:
        values = {name: float(value) for name, value in latest.items()}
        self._published.readings = Readings(float(estimate.x_m), float(estimate.y_m), values)

    def publish_panorama(self, rgb: NDArray[np.uint8]) -> None:
        self._revision += 1
        self._published.panorama = (self._revision, rgb.copy())

    def take_fixes(self) -> list[Fix]:
        """The fixes that hosts have sent since the last call, on this machine's `time.monotonic()` clock."""
        return [self._server.fixes.popleft() for _ in range(len(self._server.fixes))]

    def _next_numbers(self) -> tuple[int, int]:
        return self._recorder.next_sequence["poses"], self._recorder.next_sequence["inputs"]
