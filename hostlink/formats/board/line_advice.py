"""What to change when a board's lines are skipped, or when their values give a mistake away.

Each text stays the same for as long as its cause does, so that it is logged and sent once.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from hostlink.formats.board import line_roles, line_shapes
from hostlink.formats.board import lines as board_lines
from hostlink.formats.board.heard_labels import USUAL_LINES, Heard
from hostlink.formats.board.label_guesses import FASTEST_M_S, IMPOSSIBLE, entry_for, guess_labels, toml_lines
from hostlink.formats.board.line_angles import UNSURE_HEADING
from hostlink.formats.board.line_roles import KIND_OF, PAIRS
from hostlink.formats.board.line_settings import MotorSizes
from hostlink.formats.board.lines import LineDecoder
from hostlink.formats.board.pwm_scale import ADD_MOTORS, pwm_mismatch
from hostlink.formats.common.angle_evidence import FASTEST_RAD_S
from hostlink.formats.common.labels import NO_LABEL
from hostlink.formats.common.settings import suggestion
from hostlink.formats.common.units import split_unit
from hostlink.formats.gps import nmea_sentences
from hostlink.model.errors import printable

PATIENCE_S, PATIENCE_LINES = 3.0, 200  # before saying that something never happens
LARGEST_PWM = 1023

_TURN_SENSORS = {"gyro", "compass"}
_CHECK_CABLE = "Check the cable and the baud rate, and that nothing else reads the port"
_COLUMNS = '[serial] columns = ["ms", "v", "omega", "temp"]'
SKIP_FIXES = {
    line_shapes.JUNK: _CHECK_CABLE,
    line_shapes.BAD_CHECKSUM: _CHECK_CABLE,
    line_shapes.CUT: "Give each number a label, as in temp:21.4, with a decimal point. If they have, check the cable",
    line_shapes.TEXT: "If they hold readings, print those as label:value, as in temp:21.4",
    line_shapes.TOO_LONG: f"End each line with Serial.println(), within {line_shapes.MAX_LINE_BYTES:,} bytes",
    line_shapes.UNNAMED: f"Print a header line at the start, or name the columns, as in {_COLUMNS}",
    line_shapes.MISFIT: f"Give one name for each number, in the header line or as in {_COLUMNS}",
    line_roles.BAD_MOTION: "Look in the sketch for a division by zero that makes the motion nan, inf or ovf",
    board_lines.STRAY: "If the cable is sound, check that ms is millis() and that left and right add up ticks",
    board_lines.NO_GPS: 'To take fixes from them, add [gps] source = "board"',
    nmea_sentences.BAD_SENTENCE: "Pass on each sentence whole, with its checksum, and print nothing inside it",
}


@dataclass(frozen=True)
class Advice:
    """`labels` are the `[labels]` entries that mend it, if there are any. If it is `fatal`, the pose cannot follow.

    If it `misleads`, the pose would be wrong with no other error, so a saved log is refused.
    """

    problem: str
    fix: str
    labels: Mapping[str, str] = field(default_factory=dict)
    fatal: bool = False
    misleads: bool = False

    def __str__(self) -> str:
        return printable(f"{self.problem}. {self.fix}")


def quote(raw: bytes | str) -> str:
    text = raw[:60] if isinstance(raw, str) else raw[:60].decode(errors="backslashreplace")
    return f'"{printable(text.strip())}"'


def skip_advice(cause: str, example: bytes | str) -> Advice:
    return Advice(f"skipping {cause}, such as {quote(example)}", SKIP_FIXES[cause])


def value_advice(decoder: LineDecoder, ended: bool = False) -> list[Advice]:
    """`ended` says that no more lines will come, so there is nothing to wait for."""
    return list(_Review(decoder, ended).findings())


def _set(labels: Mapping[str, str]) -> str:
    return f"[labels] {' and '.join(toml_lines(labels))}"


class _Review:
    def __init__(self, decoder: LineDecoder, ended: bool) -> None:
        self._decoder, self._settings, self._ended = decoder, decoder.settings, ended
        self._named = decoder.roles.named
        self._heard = decoder.heard.labels()
        self._all: dict[str, list[Heard]] = {}  # by role, the best spelling first
        # With no motion to follow, the first line is reason enough to speak.
        for each in sorted(decoder.heard.labels(1), key=lambda each: not each.meaning.exact):
            if each.meaning.role and (each.lines >= USUAL_LINES or decoder.motion.kind is None):
                self._all.setdefault(each.meaning.role, []).append(each)
        self._role = {role: found[0] for role, found in self._all.items()}
        self._kinds = [kind for kind, pair in PAIRS.items() if set(pair) <= self._role.keys()]
        if "command" not in self._kinds and "v" in self._role and decoder.motion.kind == "command":
            self._kinds.append("command")

    def findings(self) -> Iterator[Advice]:
        yield from self._unusable_motion()
        yield from self._two_spellings()
        yield from self._no_partner()
        yield from self._wrong_units()
        yield from self._wrong_clock()
        if self._decoder.motion.kind == "ticks" and "ticks" in self._kinds and not self._decoder.roles.ticks_per_row:
            yield from self._not_ticks(self._role["left"], self._role["right"])
        if self._decoder.motion.kind == "pwm" and "pwm" in self._kinds and self._settings.motors:
            yield from self._pwm_scale(self._settings.motors)
        if any(map(self._long, self._heard)):
            yield from self._never_heard()

    def _long(self, heard: Heard) -> bool:
        return heard.lines >= USUAL_LINES and (
            self._ended or heard.duration_s >= PATIENCE_S or heard.lines >= PATIENCE_LINES
        )

    def _label(self, role: str) -> str:
        return self._role[role].meaning.label

    def _unusable_motion(self) -> Iterator[Advice]:
        motion = self._decoder.motion
        wanted = motion.kind in (None, "pwm") or ("pwm_left" in self._named and self._settings.wheels is None)
        if "pwm" in self._kinds and self._settings.motors is None and wanted:
            yield Advice(
                f"{self._label('pwm_left')} and {self._label('pwm_right')} are PWM commands, with no [motors] table",
                ADD_MOTORS,
                fatal=motion.kind in (None, "pwm"),
            )
        if "ticks" not in self._kinds or (motion.kind == "ticks" and self._settings.wheels):
            return
        left, right = self._label("left"), self._label("right")
        free = {"left": NO_LABEL, "right": NO_LABEL}
        if self._settings.wheels:
            ticks = {"left": left, "right": right}
            fix = f"If they are ticks, set {_set(ticks)}; to map them as sensors, {_set(free)}"
            yield Advice(f"{left} and {right} are skipped, since other lines give the motion", fix, free)
        elif motion.kind in (None, "ticks"):
            pwm = {"pwm_left": left, "pwm_right": right}
            yield Advice(
                f"{left} and {right} are taken for encoder ticks, with no [wheels] table",
                f"Add [wheels] with track, diameters and ticks_per_turn; or for PWM commands, [motors] and {_set(pwm)}",
                fatal=True,
            )
        elif motion.kind not in self._role["left"].beside:
            yield Advice(
                f"{left} and {right} are taken for encoder ticks, and skipped",
                f"To map them as sensors, set {_set(free)}; to follow them as ticks, add [wheels]",
                free,
            )

    def _two_spellings(self) -> Iterator[Advice]:
        for role, (first, *rest) in self._all.items():
            if others := [each.meaning.label for each in rest if each.meaning.label != first.meaning.label]:
                labels = {role: first.meaning.label}
                fix = f"To make {others[0]} a channel, set {_set(labels)}"
                yield Advice(f"{first.meaning.label} and {others[0]} are both taken for {role}", fix, labels)

    def _no_partner(self) -> Iterator[Advice]:
        for role, heard in self._role.items():
            if role in KIND_OF and KIND_OF[role] not in self._kinds and heard.lines >= USUAL_LINES:
                (partner,) = set(PAIRS[KIND_OF[role]]) - {role}
                problem = f"{heard.meaning.label} is taken for {role}, and skipped since no {partner} comes with it"
                if guess := guess_labels(self._heard).get(partner):
                    labels, if_so = {partner: guess}, f"If {guess} is that"
                elif role == "omega":
                    labels, if_so = {"gyro": entry_for(heard, "gyro") or ""}, "If it is a gyro"
                elif partner in PAIRS["pwm"] and partner in self._named:
                    continue  # its partner is in [labels] and never heard, which is said
                else:
                    labels, if_so = {role: NO_LABEL}, f"Name the {partner} in [labels]; or to map it as a sensor"
                yield Advice(problem, f"{if_so}, set {_set(labels)}", labels)

    def _wrong_units(self) -> Iterator[Advice]:
        problems = {
            "v": (FASTEST_M_S, "is taken for m/s, but looks like cm/s, mm/s or a PWM command"),
            "omega": (FASTEST_RAD_S, "is taken for rad/s, but looks like degrees a second"),
            "gyro": (FASTEST_RAD_S, "has no unit, and looks like degrees a second"),
        }
        for role, (limit, problem) in problems.items():
            heard = self._role.get(role)
            unpaired = role in KIND_OF and "command" not in self._kinds
            if heard and not heard.meaning.unit_known and heard.peak > limit and not unpaired:
                labels = {role: entry_for(heard, role) or ""}
                wrong = self._decoder.motion.kind == "command" and heard.peak > IMPOSSIBLE.get(role, math.inf)
                fix = f"Give its unit, as in {_set(labels)}"
                yield Advice(f"{heard.meaning.label} {problem}", fix, labels, fatal=wrong, misleads=wrong)
        if heading := self._role.get("heading"):
            yield from self._unused_heading(heading)
        if (compass := self._role.get("compass")) and self._decoder.angles.compass.unknown:
            problem = f"{compass.meaning.label} is in neither radians nor degrees, so it is not used"
            yield Advice(problem, f"Print it in degrees; or to map it as a sensor, set {_set({'compass': NO_LABEL})}")

    def _unused_heading(self, heard: Heard) -> Iterator[Advice]:
        angles, label = self._decoder.angles, heard.meaning.label
        entry = entry_for(heard, "compass") or label
        if angles.heading.reversed:
            problem = f"{label} turns against the wheels, so it is not used"
        elif angles.heading.doubted and not heard.meaning.unit_known:
            problem, entry = f"{label} looks like degrees, so it is not used until its unit is known", f"{label} (deg)"
        elif self._long(heard) and self._decoder.counts[UNSURE_HEADING] >= heard.lines:
            problem = f"{label} is not used until it has turned with the wheels, since it may be a compass"
        else:
            return
        labels = {"compass": entry}
        fix = f"For a compass, which runs clockwise, set {_set(labels)}; "
        fix += f"for an exact heading, anticlockwise from x, {_set({'heading': entry})}"
        fix += f"; if it is in radians after all, {_set({'heading': f'{label} (rad)'})}" * entry.endswith("(deg)")
        no_turns = self._decoder.motion.kind is not None and not (
            angles.wheels_turn or self._role.keys() & _TURN_SENSORS
        )
        yield Advice(problem, fix, labels, fatal=no_turns, misleads=no_turns)

    def _wrong_clock(self) -> Iterator[Advice]:
        clock = self._role.get("ms") or self._role.get("t")
        if clock and clock.duration_s >= PATIENCE_S and clock.changes >= USUAL_LINES and not clock.falls:
            per_second = clock.travel / clock.duration_s
            for unit, rate in (("s", 1.0), ("ms", 1e3), ("us", 1e6)):
                if 0.5 < per_second / rate < 2 and not 0.1 < per_second * clock.meaning.to_si < 10:
                    labels = {str(clock.meaning.role): f"{clock.meaning.label} ({unit})"}
                    yield Advice(f"{clock.meaning.label} counts in {unit}", f"Set {_set(labels)}", labels)

    def _not_ticks(self, left: Heard, right: Heard) -> Iterator[Advice]:
        if not self._long(left):
            return
        names = f"{left.meaning.label} and {right.meaning.label}"
        pwm = {"pwm_left": left.meaning.label, "pwm_right": right.meaning.label}
        as_pwm = f"If they are PWM commands, set {_set(pwm)}, with [motors] in place of [wheels]"
        largest = max(left.high, right.high, -left.low, -right.low)
        told_to_stand = "command" in self._kinds and not self._role["v"].peak
        if left.changes == right.changes == 0 and not told_to_stand:
            problem = f"{names} never change, so the pose does not move"
            if self._settings.serial.protocol == "ros_arduino_bridge":
                yield Advice(problem, "The bridge's stock encoder code is for the Uno: on a Mega it always answers 0 0")
            elif 0 < largest <= LARGEST_PWM:
                yield Advice(problem, f"{as_pwm}. If they are ticks and it has driven, check the encoders", pwm)
            else:
                yield Advice(problem, "If the robot has driven, check the encoders' power, pins and interrupts")
        elif (
            self._decoder.roles.ticks_unit != "cumulative"
            and largest <= LARGEST_PWM
            and (_is_level(left, largest) or _is_level(right, largest))
        ):
            problem = f"{names} do not add up as encoder ticks do"
            per_row = {role: f"{split_unit(self._label(role))[0]} (per row)" for role in PAIRS["ticks"]}
            yield Advice(problem, f"{as_pwm}. If they are ticks since the last line, set {_set(per_row)}", pwm)

    def _pwm_scale(self, motors: MotorSizes) -> Iterator[Advice]:
        sides = self._role["pwm_left"], self._role["pwm_right"]
        peak = max(each.peak for each in sides)
        if (mismatch := pwm_mismatch(peak, motors)) and (peak > motors.full_pwm or self._long(sides[0])):
            yield Advice(mismatch.problem, mismatch.fix, fatal=mismatch.fatal, misleads=mismatch.fatal)

    def _never_heard(self) -> Iterator[Advice]:
        printed = [each.meaning.label for each in self._heard]
        for role, (name, _) in self._named.items():
            if role not in self._role and name != NO_LABEL:
                hint = suggestion(name, printed)
                yield Advice(f"the board prints no {name}, which [labels] gives as {role}", hint[0].upper() + hint[1:])
        if not (self._kinds or self._decoder.motion.kind or self._settings.gps):
            labels = {role: entry for role, entry in guess_labels(self._heard).items() if role in KIND_OF}
            fix = "Name its commands or ticks in [labels], or add [gps]; `fieldslap doctor` shows what it prints"
            yield Advice("nothing reports motion", f"Try {_set(labels)}" if labels else fix, labels)


def _is_level(heard: Heard, largest: float) -> bool:
    """Ticks grow as the robot drives. A command jumps and then holds, or swings about within its range."""
    jumps = heard.changes > 0 and heard.travel >= 30 * heard.changes and not heard.peak_step
    return (jumps and heard.changes < heard.lines / 10) or heard.travel > max(4 * largest, 100)
