"""For `doctor` and the console: what a board printed, what each label was taken for, and the config to add."""

from collections.abc import Sequence
from dataclasses import dataclass

from hostlink.formats.board.heard_labels import Heard
from hostlink.formats.board.label_guesses import guess_labels, toml_lines
from hostlink.formats.board.line_advice import Advice
from hostlink.formats.board.line_roles import PAIRS
from hostlink.formats.board.lines import NO_GPS, LineDecoder
from hostlink.formats.common.labels import NO_LABEL
from hostlink.formats.common.roles import QUANTITIES
from hostlink.formats.common.units import split_unit

_ROLES = {
    "ms": "the time",
    "t": "the time",
    "v": "the speed",
    "omega": "the turn rate",
    "left": "the left wheel's ticks",
    "right": "the right wheel's ticks",
    "heading": "an exact heading, anticlockwise",
    "gyro": "a gyro, anticlockwise",
    "compass": "a compass, clockwise",
    "pwm_left": "the left motor's command",
    "pwm_right": "the right motor's command",
}
_USUAL_UNITS = {"time": "s", "speed": "m/s", "turn rate": "rad/s", "angle": "rad"}
_MOTORS = ("[motors]", "track = 0.2  # a guess: measure between the wheels", "top_speed = 0.5  # a guess, in m/s")
_WHEELS = ("[wheels]  # guesses: measure them", "track = 0.2", "diameters = [0.065, 0.065]", "ticks_per_turn = 1320")


@dataclass(frozen=True)
class LabelReport:
    """It never changes, so any thread may read it."""

    rows: Sequence[tuple[str, str, str, str]] = ()
    config: Sequence[str] = ()  # lines of TOML
    advice: Sequence[Advice] = ()
    sentences: int = 0  # of NMEA
    positions: int = 0
    channels: int = 0

    def lines(self) -> list[str]:
        rows = [("label", "lines", "values", "taken for"), *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        table = table if self.rows else ["No label has been heard."]
        if not self.config:
            return [*table, "", "No change to the config is suggested."]
        return [*table, "", "# Suggested from names and values. Check it, then add it to the config.", *self.config]


def label_report(decoder: LineDecoder, advice: Sequence[Advice], timed_by_arrival: bool = False) -> LabelReport:
    heard = decoder.heard.labels() or decoder.heard.labels(1)
    labels = guess_labels(heard, timed_by_arrival)
    for each in advice:
        labels |= each.labels
    nmea = (decoder.nmea.sentences, decoder.nmea.fixes) if decoder.nmea else (0, 0)
    rows = [_row(each, decoder) for each in heard]
    return LabelReport(rows, _config(decoder, heard, labels), advice, *nmea, channels=len(decoder.channels))


def _row(heard: Heard, decoder: LineDecoder) -> tuple[str, str, str, str]:
    meaning = heard.meaning
    values = f"{heard.low:.9g} to {heard.high:.9g}" if heard.low < heard.high else f"{heard.last:.9g}"
    taken = "a channel of the map" if meaning.role is None else f"{meaning.role}: {_ROLES[meaning.role]}"
    if meaning.role == "heading" and (decoder.angles.heading.doubted or decoder.angles.heading.reversed):
        taken = "nothing, until [labels] says what it is"
    elif meaning.role == "compass" and decoder.angles.compass.in_degrees:
        taken += ", in deg"
    elif meaning.role in PAIRS["ticks"] and decoder.roles.ticks_per_row:
        taken += ", since the last line"
    elif meaning.role in QUANTITIES and not meaning.unit_known:
        taken += f", in {'ms' if meaning.role == 'ms' else _USUAL_UNITS[QUANTITIES[meaning.role]]}"
    return meaning.name, f"{heard.lines:,}", values, taken


def _config(decoder: LineDecoder, heard: Sequence[Heard], labels: dict[str, str]) -> list[str]:
    settings = decoder.settings
    # With those that it has, so that the table can be replaced whole.
    entries = _one_role_each({role: getattr(settings.labels, role) for role in decoder.roles.named} | labels)
    claimed = {split_unit(entry)[0] for entry in entries.values()}
    roles = entries.keys() | {each.meaning.role for each in heard if each.meaning.label not in claimed}
    roles -= {role for role, entry in entries.items() if entry == NO_LABEL}
    lines = ["[labels]"] if labels else []
    for role, line in zip(entries, toml_lines(entries), strict=True) if labels else ():
        lines.append(f"{line}  # {'frees the name to be a channel' if entries[role] == NO_LABEL else _ROLES[role]}")
    if (
        "pwm_left" in roles
        and settings.motors is None
        and ("pwm_left" in entries or decoder.motion.kind in (None, "pwm"))
    ):
        lines += _MOTORS
    elif {"left", "right"} <= roles and settings.wheels is None and "v" not in roles:
        lines += _WHEELS
    if decoder.counts[NO_GPS] and settings.gps is None:
        lines += ["[gps]", 'source = "board"']
    return lines


def _one_role_each(entries: dict[str, str]) -> dict[str, str]:
    """Where two suggestions want one label, the later has it."""
    role_of = {split_unit(entry)[0]: role for role, entry in entries.items()}
    kept = {role: entry for role, entry in entries.items() if entry == NO_LABEL or role in role_of.values()}
    whole = kept.keys() >= set(PAIRS["pwm"])
    return {role: entry for role, entry in kept.items() if whole or role not in PAIRS["pwm"]}
