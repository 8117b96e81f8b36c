"""The top of the page: whether a robot is working, and if it is not, why."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hostlink.model.estimates import Grade, PoseState
from hostlink.model.health import HealthReport
from hostlink.report.meanings import VERDICT_MEANINGS

LATE_S = 3.0  # a sound link is heard about every second
DEAD_S = 8.0
POSE_LATE_S = 5.0
MAP_LATE_S = 15.0
MAX_LINES = 50
_LEAST_TITLE_CHARS = 12  # a shorter start of a sentence only names a device

Tone = Literal["", "good", "warn", "bad"]
_GRADE_TONES: dict[Grade, Tone] = {Grade.GOOD: "good", Grade.DOUBTFUL: "warn", Grade.FAILED: "bad"}


@dataclass(frozen=True)
class Link:
    """How fresh a live robot's data is. An age is None until the first of its kind has come."""

    connected: bool
    problem: str
    age_s: float | None
    pose_age_s: float | None
    map_lag_s: float | None


class Doing(NamedTuple):
    state: PoseState
    mapping: bool


@dataclass(frozen=True)
class Line:
    tone: Tone
    title: str
    advice: str = ""


@dataclass(frozen=True)
class Condition:
    """`lines` has the worst first. `old` marks what is shown as no longer true."""

    tone: Tone
    label: str
    lines: list[Line]
    notes: list[str]
    old: str = ""


def live_condition(link: Link, doing: Doing | None, health: HealthReport, has_channels: bool) -> Condition:
    if link.age_s is None:
        return Condition("bad", "No link", [Line("bad", f"Not heard yet: {link.problem or 'connecting'}")], [])
    age = duration(link.age_s)
    if not link.connected or link.age_s > DEAD_S:
        cause = f" Cause: {link.problem}" if link.problem else ""
        line = Line("bad", f"No data for {age}", f"What is shown is the last that was heard.{cause}")
        return Condition("bad", f"No link · {age}", [line], [], f"{age} old")
    lines, old = list(_problems(doing, health)), ""
    if link.age_s > LATE_S:
        lines.append(Line("warn", f"The data is {age} late", "The robot may be at the edge of the radio's range."))
        old = f"{age} old"
    elif link.pose_age_s is None:
        lines.append(Line("warn", "No pose yet", "The robot is starting, which takes minutes the first time."))
    elif link.pose_age_s > POSE_LATE_S:
        old = f"{duration(link.pose_age_s)} old"
        lines.append(
            Line("bad", f"No new pose for {duration(link.pose_age_s)}", "The link is up: read the robot's log.")
        )
    if not (has_channels or lines or health.localise_only):
        lines.append(Line("warn", "No reading yet, so nothing is mapped", "`fieldslap doctor` lists what is heard."))
    notes = _notes(health)
    if link.map_lag_s is not None and link.map_lag_s > MAP_LATE_S and not health.localise_only:
        notes.append(f"The map shown was made {duration(link.map_lag_s)} before the pose.")
    if lines:
        lines = _worst_first(lines)
        return Condition(lines[0].tone, "Fault" if lines[0].tone == "bad" else "Check", lines, notes, old)
    working = f"Working: {'localising' if health.localise_only else 'mapping'}"
    if health.verdict:
        working += f", verdict {health.verdict}"
    return Condition("good", f"Live · {age} old", [Line("good", working)], notes)


def saved_condition(doing: Doing | None, health: HealthReport, reading_count: int | None) -> Condition:
    """With no pose it is a map alone, such as a survey's."""
    lines = _worst_first(list(_problems(doing, health)))
    if health.verdict == Grade.GOOD:
        lines.append(Line("good", "Verdict: good", VERDICT_MEANINGS[Grade.GOOD]))
    elif not lines:
        survey = f"A survey of {reading_count:,} readings" if reading_count else "A map with no track"
        lines.append(Line("", "No verdict was saved with this drive" if doing else survey))
    return Condition("", "Saved drive" if doing else "Saved map", lines, _notes(health))


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _problems(doing: Doing | None, health: HealthReport) -> Iterator[Line]:
    for name, device in health.devices.items():
        if not device.ok and device.cause:  # its detail may begin with a path that fills a phone's screen
            yield Line("bad", f"{name}: {device.cause}", ". ".join(filter(None, (device.detail, device.fix))))
        elif not device.ok:
            yield Line("bad", f"{name}: {device.detail or 'down'}", device.fix)
    is_lost = doing is not None and doing.state == PoseState.LOST
    if is_lost:
        yield Line("bad", "The robot is lost, so not mapping", "Drive over mapped ground, send fixes or set the pose.")
    elif doing and not (doing.mapping or health.localise_only):
        yield Line("warn", "Not mapping", "The robot is outside its area, or is only localising.")
    for fault in _faults(health):
        end = fault.find(": ", _LEAST_TITLE_CHARS)
        title, advice = (fault, "") if end < 0 else (fault[:end], fault[end + 2 :])
        yield Line("warn" if health.faults is None else "bad", title, advice)
    if health.verdict and health.verdict != Grade.GOOD:
        first, *others = [reason for reason in health.reasons if not (is_lost and reason.endswith("is lost"))] or [""]
        advice = "; ".join(others) or VERDICT_MEANINGS[health.verdict]
        yield Line(_GRADE_TONES[health.verdict], f"Verdict {health.verdict}{first and f': {first}'}", advice)


def _faults(health: HealthReport) -> list[str]:
    """An older robot neither tells its warnings apart nor gives a verdict, so none of them is played down."""
    if health.faults is not None:
        return health.faults
    return [] if health.verdict else health.warnings


def _notes(health: HealthReport) -> list[str]:
    faults = set(_faults(health))
    return [warning for warning in health.warnings if warning not in faults][:MAX_LINES]


def _worst_first(lines: list[Line]) -> list[Line]:
    return sorted(lines, key=lambda line: line.tone != "bad")[:MAX_LINES]
