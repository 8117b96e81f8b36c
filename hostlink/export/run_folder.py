"""Raw inputs as run folders: one for each stretch from a start, since a run folder has a single `[start]`."""

import heapq
import itertools
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from hostlink.formats.common.images import image_format
from hostlink.formats.tables import TableWriter
from hostlink.model.errors import InputError
from hostlink.model.events import (
    Carried,
    Compass,
    Drive,
    Event,
    Fix,
    Frame,
    Gyro,
    Pwm,
    ResetMap,
    Sample,
    Session,
    Start,
    Ticks,
)
from hostlink.recording.saved import Saved

log = logging.getLogger(__name__)

RUN_TABLES = ("commands.csv", "samples.csv", "frames.csv", "fixes.csv")
# No use in a replay: the events are past their labels and units, and a URL may hold a password.
_ROBOT_TABLES = ("serial", "labels", "gps", "camera", "console", "link", "state")
_MOTION_COLUMNS = {Drive: ("v", "omega"), Ticks: ("left", "right"), Pwm: ("pwm_left", "pwm_right")}
_SENSOR_ROLES = {Gyro: "gyro", Compass: "compass"}
_WAITING_FIXES = 4096  # far more than can arrive in the 2 s that a fix may be late


@dataclass
class _Plan:
    """What a first pass finds, so that headers can be written before rows."""

    config: dict[str, Any]
    motion: type[Drive | Pwm | Ticks] | None = None
    has_heading: bool = False
    has_fixes: bool = False
    channels: dict[str, None] = field(default_factory=dict)
    sensors: dict[str, None] = field(default_factory=dict)  # roles
    knows_gyro_unit: bool = False

    def sensor_columns(self) -> dict[str, str]:
        """By role. A channel may have the role's name."""
        return {role: f"{role}_role" if role in self.channels else role for role in self.sensors}

    def tables(self) -> dict[str, Any]:
        labels = self.sensor_columns() | {role: role for role in _MOTION_COLUMNS[Pwm] if self.motion is Pwm}
        if self.knows_gyro_unit:
            labels["gyro"] += " (rad/s)"
        return self.config | ({"labels": labels} if labels else {})


def write_run_folders(saved: Saved, folder: Path) -> bool:
    """`run`, then `run-2` and so on. Replayed in that order, they are the whole recording."""
    plans = [_plan(config, events) for config, events in _stretches(saved.events(), Counter())]
    counts: Counter[str] = Counter()
    # Not strict: a robot that is still running has recorded more since the first pass.
    for number, (plan, (_, events)) in enumerate(zip(plans, _stretches(saved.events(), counts), strict=False), 1):
        run = folder / ("run" if number == 1 else f"run-{number}")
        run.mkdir()
        try:
            (run / "run.toml").write_text(tomli_w.dumps(plan.tables()), encoding="utf-8")
        except TypeError as error:
            raise InputError(f"{saved.path}: its recorded config is not TOML: {error}") from error
        _write_rows(run, plan, events, counts)
    for cause, count in counts.items():
        log.warning("%s: a run folder cannot hold %s (%d)", saved.path, cause, count)
    return bool(plans)


def _stretches(events: Iterable[Event], counts: Counter[str]) -> Iterator[tuple[dict[str, Any], Iterator[Event]]]:
    def numbered() -> Iterator[tuple[tuple[int, dict[str, Any]], Event]]:
        number, config, placed = 0, dict[str, Any](), True
        session, latest_s = config, -math.inf
        for event in events:
            if isinstance(event, Session):
                before = session
                session = {name: table for name, table in event.config.items() if name not in _ROBOT_TABLES}
                if event.time_s == latest_s and session == before:
                    pass  # only the robot's own tables changed, as when its camera locks its exposure
                elif event.time_s == latest_s and _only_adds_origin(before, session):
                    config["area"] = session["area"]  # in place, so that the stretch under way has it too
                else:
                    config, number, placed = dict(session), number + 1, number == 0
            elif isinstance(event, Start):
                start = {"x": event.x_m, "y": event.y_m, "heading": event.heading_rad}
                sigmas = {"sigma": event.sigma_m, "heading_sigma": event.heading_sigma_rad}
                config = config | {"start": start | sigmas | ({"unknown": event.unknown} if event.unknown else {})}
                number, placed = number + 1, True
            elif isinstance(event, ResetMap):
                counts["resets of the map"] += 1
            elif isinstance(event, Carried):
                counts["that the robot may have been carried"] += 1
            else:
                if not placed:
                    counts["poses carried over a restart, so check each run's [start]"] += 1
                    placed = True
                yield (number, config), event
            latest_s = event.time_s if isinstance(event, Session) else max(latest_s, event.time_s)

    for (_, config), group in itertools.groupby(numbered(), key=lambda item: item[0]):
        yield config, (event for _, event in group)


def _only_adds_origin(before: dict[str, Any], after: dict[str, Any]) -> bool:
    """As the robot records it when its first fix comes."""
    area = after.get("area")
    if not isinstance(area, dict) or "origin" not in area:
        return False
    rest = {key: value for key, value in area.items() if key != "origin"}
    return before | {"area": before.get("area", rest)} == after | {"area": rest}  # no [area] has only defaults


def _plan(config: dict[str, Any], events: Iterable[Event]) -> _Plan:
    plan = _Plan(config)
    for event in events:
        plan.has_fixes |= isinstance(event, Fix)
        if isinstance(event, Gyro | Compass):
            plan.sensors[_SENSOR_ROLES[type(event)]] = None
            plan.knows_gyro_unit |= isinstance(event, Gyro) and not event.unit_assumed
        elif isinstance(event, Drive | Pwm | Ticks):
            plan.motion = plan.motion or type(event)
            plan.has_heading |= event.heading_rad is not None
        elif isinstance(event, Sample):
            plan.channels.update(dict.fromkeys(event.values))
    return plan


def _write_rows(run: Path, plan: _Plan, events: Iterable[Event], counts: Counter[str]) -> None:
    headers = {
        "commands.csv": ["t", *_MOTION_COLUMNS[plan.motion or Drive]] + ["heading"] * plan.has_heading,
        "samples.csv": [
            "t",
            *("t_value" if name == "t" else name for name in plan.channels),
            *plan.sensor_columns().values(),
        ],
        "frames.csv": ["t", "image"],
        "fixes.csv": ["t", "x", "y", "sigma"],
    }
    with ExitStack() as stack:
        tables: dict[str, TableWriter] = {}
        latest_s: dict[str, float] = {}

        def write(name: str, time_s: float, *cells: float | str | None) -> None:
            if name not in tables:
                tables[name] = stack.enter_context(TableWriter(run / name, headers[name]))
            latest_s[name] = max(time_s, latest_s.get(name, time_s))  # as the estimator takes a slightly late event
            tables[name].write((latest_s[name], *cells)[: len(headers[name])])

        sensed: dict[str, float] = {}  # by role: it shares the row of a sample of the same time
        sensed_s = 0.0

        def write_sample(time_s: float, values: dict[str, float]) -> None:
            write("samples.csv", time_s, *map(values.get, plan.channels), *map(sensed.get, plan.sensors))
            sensed.clear()

        fixes: list[tuple[float, float, float, float]] = []
        frames = 0
        for event in _unbroken_ticks(events):
            if isinstance(event, Drive | Pwm | Ticks) and type(event) is not plan.motion:
                counts["two kinds of motion, so the later kind is left out"] += 1
            elif isinstance(event, Drive):
                if event.sideways_m_s:
                    counts["sideways speeds"] += 1
                write("commands.csv", event.time_s, event.speed_m_s, event.turn_rate_rad_s, event.heading_rad)
            elif isinstance(event, Ticks | Pwm):
                write("commands.csv", event.time_s, event.left, event.right, event.heading_rad)
            elif isinstance(event, Gyro | Compass):
                role = _SENSOR_ROLES[type(event)]
                if role in sensed or (sensed and event.time_s != sensed_s):
                    write_sample(sensed_s, {})
                sensed[role] = event.turn_rate_rad_s if isinstance(event, Gyro) else event.bearing_rad
                sensed_s = event.time_s
            elif isinstance(event, Sample):
                if sensed and event.time_s != sensed_s:
                    write_sample(sensed_s, {})
                write_sample(event.time_s, event.values)
            elif isinstance(event, Frame):
                frames += 1
                name = f"frames/{frames:06}.{image_format(event.image).replace('jpeg', 'jpg')}"
                (run / "frames").mkdir(exist_ok=True)
                (run / name).write_bytes(event.image)
                write("frames.csv", event.time_s, name)
            elif isinstance(event, Fix):
                heapq.heappush(fixes, (event.time_s, event.x_m, event.y_m, event.sigma_m))
                if len(fixes) > _WAITING_FIXES:
                    write("fixes.csv", *heapq.heappop(fixes))
            if "commands.csv" not in tables and plan.motion is None and not plan.has_fixes:
                write("commands.csv", event.time_s, 0.0, 0.0)  # no board was heard, so the robot stood still
        if sensed:
            write_sample(sensed_s, {})
        for fix in sorted(fixes):
            write("fixes.csv", *fix)


def _unbroken_ticks(events: Iterable[Event]) -> Iterator[Event]:
    """commands.csv cannot say that the counters began again, so they carry on from where they were."""
    last: Ticks | None = None
    left_offset = right_offset = 0.0
    for event in events:
        if isinstance(event, Ticks):
            if event.restarted and last is not None:
                left_offset, right_offset = last.left - event.left, last.right - event.right
            event = last = Ticks(event.time_s, event.left + left_offset, event.right + right_offset, event.heading_rad)
        yield event
