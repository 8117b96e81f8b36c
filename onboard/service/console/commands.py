"""The console's commands. They run on the console's own thread, and ask the loop only for a snapshot."""

import logging
import math
import time
from collections.abc import Callable

from hostlink.formats.board.lines import SKIPPED
from hostlink.formats.common.settings import suggestion
from hostlink.model.errors import InputError, RunError, printable
from hostlink.model.estimates import summary_channel
from hostlink.model.events import ResetMap, Start
from hostlink.model.health import NOT_CONFIGURED
from onboard.devices.device import DeviceStatus
from onboard.devices.settings import ExposureSettings
from onboard.service.checkpoints.kept import KeptUsage
from onboard.service.console import text_map
from onboard.service.journal import Journal
from onboard.service.loop import HEALTH_EVERY_S, LiveLoop
from onboard.service.saved_maps.files import write_own_map

log = logging.getLogger(__name__)

PROMPT = "fieldslap> "
CONFIRM_PROMPT = "erase the map? [yes/no]> "
CONFIRM_WITHIN_S = 30.0
PLACED_SIGMA_M = 0.05
PLACED_HEADING_SIGMA_RAD = 0.05
FARTHEST_M = 1e7
SET_POSE_USAGE = "set pose X Y HEADING [SIGMA]"

HELP = f"""\
status                        the verdict, devices, warnings and checkpoint
pose                          position and heading, with standard deviations
map [CHANNEL] [sd]            the map, or its uncertainty, in characters
labels                        what the board prints, and what each label is taken for
timing                        how long steps, summaries and checkpoints take
errors                        counts of what was dropped, and recent warnings
save                          write a checkpoint now
save map                      write the portable map file
{SET_POSE_USAGE}  put the robot there (metres and radians)
reset map                     erase the map; asks first, and keeps a copy
help                          this list"""


class Console:
    """One client: a line in, text out."""

    def __init__(self, loop: LiveLoop, journal: Journal) -> None:
        self.prompt = PROMPT
        self._loop = loop
        self._journal = journal
        self._asked_s = 0.0
        self._commands: dict[str, Callable[[list[str]], list[str]]] = {
            "help": lambda _: HELP.splitlines(),
            "status": self._status,
            "pose": self._pose,
            "map": self._map,
            "labels": self._labels,
            "timing": self._timing,
            "errors": self._errors,
            "save": self._save,
            "set": self._set_pose,
            "reset": self._ask_to_reset,
        }

    def answer(self, line: str) -> list[str]:
        """Lines of plain ASCII, whatever a board or a file has put into them. A failure begins with `error:`."""
        try:
            lines = self._dispatch(line.split())
        except (InputError, RunError) as error:
            lines = [f"error: {error}"]
        except TimeoutError:
            lines = ["error: the loop is not answering"]
        except OSError as error:
            lines = [
                f"error: cannot write to {self._loop.checkpointer.store.folder}: {error.strerror}; nothing was changed"
            ]
        return [printable(text).encode("ascii", "backslashreplace").decode() for text in lines]

    def _dispatch(self, words: list[str]) -> list[str]:
        lowered = [word.lower() for word in words]
        if self.prompt == CONFIRM_PROMPT:
            self.prompt = PROMPT
            confirmed = lowered in (["yes"], ["y"]) and time.monotonic() - self._asked_s < CONFIRM_WITHIN_S
            return self._reset() if confirmed else ["the map is unchanged"]
        if not words:
            return []
        if lowered == ["map", "reset"]:
            return self._ask_to_reset([])
        name = "help" if lowered[0] == "?" else lowered[0]
        if name not in self._commands:
            raise InputError(f"unknown command {words[0]}; {suggestion(name, self._commands)}")
        return self._commands[name](words[1:])

    def _status(self, _: list[str]) -> list[str]:
        health = self._loop.health
        silent_s = time.monotonic() - health.time_s
        doing = "running" if silent_s < 5 * HEALTH_EVERY_S else f"NO PROGRESS for {silent_s:.0f} s"
        minutes, seconds = divmod(int(health.uptime_s), 60)
        age_s, written = health.checkpoints["age_s"], health.checkpoints["bytes_written"]
        saved = "none written since the start" if age_s is None else f"saved {age_s:.0f} s ago"
        channels = self._loop.summary.channels if self._loop.summary else ()
        origin, kept = self._loop.origin.degrees, KeptUsage.of(self._loop.checkpointer.store.kept_folder)
        rows = [
            ("loop", f"{doing}, up {minutes // 60}:{minutes % 60:02d}:{seconds:02d}"),
            ("verdict", str(health.verdict)),
            ("pose", self._pose([])[0]),
            ("channels", ", ".join(channels) or "none yet"),
            *((name, _device_line(status)) for name, status in health.devices.items()),
            *([("origin", "longitude {:.9f}, latitude {:.9f}".format(*origin))] if origin else []),
            ("link", f"listening on {self._loop.link.endpoint}; hosts connected: {self._loop.link.host_count}"),
            ("checkpoint", f"{saved}; {written / 1e6:.1f} MB written"),
            *([("kept", str(kept))] if kept.files else []),
            *(("warning", warning) for warning in health.warnings),
        ]
        return [f"{name:<11}{text}" for name, text in rows]

    def _pose(self, _: list[str]) -> list[str]:
        if (pose := self._loop.engine.estimate) is None:
            return ["no pose yet"]
        sd_x, sd_y, sd_heading = (math.sqrt(max(v, 0.0)) for v in (pose.var_x_m2, pose.var_y_m2, pose.var_heading_rad2))
        return [
            f"x {pose.x_m:.3f} m, y {pose.y_m:.3f} m, heading {pose.heading_rad:.3f} rad, {pose.state}",
            f"sd {sd_x:.3f} m, {sd_y:.3f} m, {sd_heading:.3f} rad; {'mapping' if pose.mapping else 'not mapping'}",
        ]

    def _map(self, words: list[str]) -> list[str]:
        summary = self._loop.summary
        if summary is None or not summary.channels:
            return ["no map yet: no reading or frame has come"]
        deviation = words[-1:] == ["sd"]
        name = " ".join(words[:-1] if deviation else words) or summary.channels[0]
        if (channel := summary_channel(summary, name)) is None:
            raise InputError(f"no channel {name}; {suggestion(name, summary.channels)}")
        return text_map.draw(summary, channel, self._loop.engine.estimate, deviation)

    def _labels(self, _: list[str]) -> list[str]:
        if (board := self._loop.board) is None:
            return ["no board"]
        counts = board.counts
        tally = f"{board.used_lines} lines used, {sum(counts[cause] for cause in SKIPPED)} skipped"
        return [tally, *board.report_of_labels.lines()]

    def _timing(self, _: list[str]) -> list[str]:
        lines = [f"{'':<12}{'count':>9}{'median ms':>11}{'99% ms':>10}{'max ms':>10}"]
        for name, row in self._loop.health.timing.items():
            median, p99, longest = (1e3 * row[key] for key in ("median_s", "p99_s", "max_s"))
            lines.append(f"{name:<12}{row['count']:>9}{median:>11.2f}{p99:>10.2f}{longest:>10.2f}")
        return [*lines, f"{len(self._loop.inbox)} events are waiting"]

    def _errors(self, _: list[str]) -> list[str]:
        now_s = time.monotonic()
        lines = [f"{count:>9}  {cause}" for cause, count in sorted(self._loop.health.counts.items()) if count]
        lines += [f"{now_s - time_s:>7.0f} s ago: {message}" for time_s, message in list(self._journal.recent)]
        return lines or ["no errors"]

    def _save(self, words: list[str]) -> list[str]:
        checkpointer = self._loop.checkpointer
        if [word.lower() for word in words] == ["map"]:
            return [f"the map is in {write_own_map(self._loop.call(self._loop.engine.snapshot), checkpointer.store)}"]
        give_up_s = time.monotonic() + 20.0
        while not self._loop.call(checkpointer.save_now):
            if not checkpointer.worker.wait(give_up_s - time.monotonic()):
                break
        if not checkpointer.worker.wait(give_up_s - time.monotonic()):
            return ["error: the disk is not answering"]
        return [f"error: {text}" for text in checkpointer.warnings()] or [f"saved in {checkpointer.store.folder}"]

    def _set_pose(self, words: list[str]) -> list[str]:
        try:
            numbers = [float(word) for word in " ".join(words[1:]).replace(", ", " ").split()]
        except ValueError:
            numbers = []
        if len(numbers) not in (3, 4) or words[0].lower() != "pose" or not all(abs(n) < FARTHEST_M for n in numbers):
            raise InputError(f"usage: {SET_POSE_USAGE}, in metres and radians, such as: set pose 1.5 0 3.14")
        x_m, y_m, heading_rad, sigma_m = (*numbers, PLACED_SIGMA_M)[:4]
        if sigma_m < 0:
            raise InputError("SIGMA cannot be negative")
        if abs(heading_rad) > math.tau + 0.01:
            raise InputError(f"HEADING is in radians; {heading_rad:g} degrees is {math.radians(heading_rad):.3f}")
        x_range_m, y_range_m = self._loop.config.map_area.ranges_m
        if not (x_range_m[0] <= x_m <= x_range_m[1] and y_range_m[0] <= y_m <= y_range_m[1]):
            raise InputError(f"that is outside the area, x {list(x_range_m)} and y {list(y_range_m)}")
        self._loop.command(lambda time_s: Start(time_s, x_m, y_m, heading_rad, sigma_m, PLACED_HEADING_SIGMA_RAD))
        log.info("the console set the pose to x %g m, y %g m, heading %g rad", x_m, y_m, heading_rad)
        return self._pose([])

    def _ask_to_reset(self, words: list[str]) -> list[str]:
        if [word.lower() for word in words] not in ([], ["map"]):
            raise InputError("usage: reset map")
        if self._loop.config.state.localise_only:
            raise InputError("the robot is only localising, which leaves the map as it is")
        self.prompt, self._asked_s = CONFIRM_PROMPT, time.monotonic()
        return [f"The pose stays, and a copy of the map goes to {self._loop.checkpointer.store.kept_folder}."]

    def _reset(self) -> list[str]:
        loop = self._loop
        snapshot, note = loop.call(lambda: (loop.engine.snapshot(), loop.checkpointer.tracker.note()))
        copy = loop.checkpointer.store.keep(snapshot.arrays(), note, "reset")
        moved = loop.origin.forget_if_elsewhere(copy)
        loop.call(lambda: loop.exposure.adopt(ExposureSettings()))
        loop.command(ResetMap)
        log.info("the console erased the map; the old one is %s", copy)
        new_site = ["the fixes are outside the area, so the next good one sets a new origin"] if moved else []
        return [f"the map is erased; the old one is {copy}", *new_site]


def _device_line(status: DeviceStatus) -> str:
    if status.detail == NOT_CONFIGURED:
        return "none in the config"
    return f"ok: {status.detail}" if status.ok else f"FAULT: {status.detail}{status.fix and f'. {status.fix}'}"
