"""Warnings where values give a mistake away, and none where they do not."""

import math
import tomllib
from collections import Counter

import pytest

from hostlink.formats.board.label_report import label_report
from hostlink.formats.board.line_advice import value_advice
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.lines import LineDecoder
from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from tests.board_prints import SHAPES, drive

WHEELS = {"wheels": {}}
PWM = {"labels": {"pwm_left": "a", "pwm_right": "b"}}


def heard(lines_at, tables, count=300):
    """A decoder that has been printed `lines_at(n)` every 60 ms."""
    decoder = LineDecoder(Counter(), LineSettings.from_tables(tables))
    for n in range(count):
        for line in lines_at(n).replace("MS", f"ms:{60 * n}").split("\n"):
            decoder.feed(line, 0.06 * n)
    return decoder


def advice(lines_at, tables):
    return [str(each) for each in value_advice(heard(lines_at, tables))]


MISTAKES = {
    "degrees": (lambda n: "MS,v:0.2,omega:0,Heading:90.4", {}, 'compass = "Heading (deg)"'),
    "degrees from 0": (lambda n: f"MS,v:0.2,omega:0.1,heading:{0.344 * n}", {}, "looks like degrees"),
    "degrees with no omega": (lambda n: f"MS,v:0.2,heading:{n}", {}, "looks like degrees"),
    "compass on its own line": (lambda n: "MS,v:0.2,omega:0\nHeading:1.571", {}, 'compass = "Heading (rad)"'),
    "clockwise": (lambda n: f"MS,v:0.2,omega:0.5,heading:{-0.03 * n % math.tau:.3f}", {}, "against the wheels"),
    "degrees a second": (lambda n: "MS,v:0.2,omega:28.6", {}, 'omega = "omega (deg/s)"'),
    "a gyro in degrees": (lambda n: "MS,v:0,omega:0,gz:-40", {"labels": {"gyro": "gz"}}, 'gyro = "gz (deg/s)"'),
    "millimetres": (lambda n: "MS,v:180,omega:0", {}, 'v = "v (mm/s)"'),
    "microseconds": (lambda n: f"ms:{60_000 * n},v:0,omega:0", {}, 'ms = "ms (us)"'),
    "steady PWM": (lambda n: "MS,left:180,right:180", WHEELS, 'pwm_left = "left"'),
    "PWM in steps": (lambda n: f"MS,left:{n // 100 * 90},right:180", WHEELS, 'pwm_left = "left"'),
    "PWM from a stick": (lambda n: f"MS,left:{200 * math.sin(n / 9):.0f},right:9", WHEELS, 'pwm_left = "left"'),
    "dead encoders": (lambda n: "MS,v:0.2,omega:0,left:0,right:0", WHEELS, "check the encoders"),
    "no wheels": (lambda n: f"MS,left:{n},right:{n}", {}, "Add [wheels]"),
    "no motors": (lambda n: "MS,a:90,b:90", PWM, "Add [motors]"),
    "ten-bit PWM": (lambda n: "MS,a:900,b:900", PWM | {"motors": {}}, "Set [motors] full_pwm"),
    "PWM as a share": (lambda n: "MS,a:0.5,b:0.5", PWM | {"motors": {}}, "Set [motors] full_pwm"),
    "sonar": (lambda n: "MS,v:0.2,omega:0\nLeft: 31 Front: 80 Right: 45", {}, 'left = "none"'),
    "sonar and ticks": (lambda n: f"MS,left:{9 * n},right:{9 * n}\nLeft: 31 Right: 45", WHEELS, 'left = "left"'),
    "a gyro as omega": (lambda n: f"MS,left:{9 * n},right:{9 * n},omega:0.3", WHEELS, 'gyro = "omega (rad/s)"'),
    "battery": (lambda n: "MS,v:0.2,omega:0\nV:7.4,I:0.5", {}, 'v = "v"'),
    "no motion": (lambda n: "AccelX:0.1,AccelY:0.0,GyroZ:0.01", {}, "nothing reports motion"),
    "unnamed motors": (lambda n: "MS,motorL:90,motorR:90", {}, 'pwm_left = "motorL" and pwm_right = "motorR"'),
    "misspelt": (lambda n: "MS,v:0,omega:0,gyroz:0", {"labels": {"gyro": "gyro_z"}}, "Did you mean gyroz?"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_with_the_config_that_mends_it(name):
    lines_at, tables, words = MISTAKES[name]
    decoder = heard(lines_at, tables)
    found = value_advice(decoder)
    assert words in " ".join(map(str, found))
    suggested = tomllib.loads("\n".join(label_report(decoder, found).config))
    if any(each.labels for each in found):
        mended = {name: table for name, table in tables.items() if name != "wheels" or "motors" not in suggested}
        assert advice(lines_at, mended | suggested) == []


@pytest.mark.parametrize(
    ("lines_at", "tables"),
    [
        (lambda n: f"MS,v:0.2,omega:1,heading:{0.06 * n:.3f}", {}),
        (lambda n: f"MS,v:0.2,heading:{0.06 * n:.3f}", {}),
        (lambda n: f"MS,v:0.2,omega:1,heading:{math.remainder(0.06 * n, math.tau):.3f}", {}),
        (lambda n: f"MS,v:{2000 if n % 50 == 0 else 0.2},omega:0", {}),
        (lambda n: "MS,v:0.2,omega:0\nheading:1.571", {}),
        (lambda n: "MS,v:0,omega:0,c:270", {"labels": {"compass": "c"}}),
        (lambda n: "MS,v:0.2,omega:0,pwm_left:90,pwm_right:90", {}),
        (lambda n: "MS,v:0,omega:0,left:0,right:0", WHEELS),
        (lambda n: "MS,v:0.1,omega:0,left:0,right:0", {}),
        (lambda n: f"MS,left:{n // 3},right:{n // 4}", WHEELS),
        (lambda n: f"MS,left:{80 * min(n, 100)},right:{-80 * min(n, 100)}", WHEELS),
        (lambda n: "MS,v:8,omega:0", {"labels": {"v": "v (m/s)"}}),
        (lambda n: "MS,depth:4", {"gps": {"source": "gpsd"}}),
        *((lambda n, shape=shape: shape.text([next(drive(1, 60 * n))]), shape.tables) for shape in SHAPES.values()),
    ],
)
def test_a_sound_board_gets_no_warning(lines_at, tables):
    assert advice(lines_at, tables) == []


def test_roles_are_suggested_from_names_and_their_units_from_values():
    def line(n):
        return f"time={60 * n} t={21 + n % 3} enc_L={5 * n} enc_R={6 * n} Gyro Z={n % 40} bearing={n} light=3"

    decoder = heard(line, {})
    config = tomllib.loads("\n".join(label_report(decoder, value_advice(decoder), timed_by_arrival=True).config))
    roles = {"ms": "time (ms)", "left": "enc_L", "right": "enc_R", "gyro": "Gyro Z (deg/s)", "compass": "bearing (deg)"}
    assert config["labels"] == roles and "wheels" in config


def test_notes_beside_a_log_are_not_a_second_log(tmp_path):
    (tmp_path / "serial.log").write_text(SHAPES["json"].text(drive(5)))
    (tmp_path / "notes.txt").write_text("Time: 5 min\nSpeed: 2\n")
    assert open_run(tmp_path).channels == ("temp",)


def test_a_saved_log_warns_once_whether_the_mistake_shows_early_or_late(tmp_path):
    lines = (f"ms:{60 * n},v:18,omega:{0 if n < 2100 else 8},temp:20\n" for n in range(2200))
    (tmp_path / "serial.log").write_text("".join(lines))
    speed, turn_rate = open_run(tmp_path).warnings
    assert 'v = "v (cm/s)"' in speed and 'omega = "omega (deg/s)"' in turn_rate


@pytest.mark.parametrize(
    ("line", "words"), [("time:{0},v:0,omega:0", r'Try \[labels\] ms = "time \(ms\)"'), ("{0},0,0", "columns =")]
)
def test_a_log_that_cannot_be_timed_says_what_to_add(tmp_path, line, words):
    (tmp_path / "serial.log").write_text("".join(line.format(60 * n) + "\n" for n in range(9)))
    with pytest.raises(InputError, match=words):
        open_run(tmp_path / "serial.log")
