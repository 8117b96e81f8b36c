"""Lines as people print them."""

import math
import random
import re
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hostlink.formats.board import line_angles, line_motion, line_shapes
from hostlink.formats.board import lines as board_lines
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.lines import SKIPPED, BadLine, LineDecoder, parse_line
from hostlink.model.errors import InputError
from hostlink.model.events import Compass, Drive, Gyro, Pwm, Sample, Ticks
from tests.board_prints import SHAPES, drive, gga
from tests.hostlink.formats.board.test_board_lines import decode, only

M = "ms:1200,v:0.200,omega:0.000"


def live(lines, **tables):
    """The events of lines that arrive 10 ms apart, each at its line's number."""
    decoder = LineDecoder(Counter(), LineSettings.from_tables(tables))
    readings = [(number, each) for number, line in enumerate(lines) for each in decoder.feed(line, number / 100)]
    return [event for number, each in readings for event in each.events(number)], decoder.counts


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Temp: 21.4 *C", {"Temp (*C)": 21.4}),
        ("Soil moisture:500", {"Soil moisture": 500}),
        ("Temperature = 21.40 *C", {"Temperature (*C)": 21.4}),
        ("Temp: 21.4 C Soil moisture: 500", {"Temp (C)": 21.4, "Soil moisture": 500}),
        ("Humidity: 45.00%  Temperature: 21.40°C 70.52°F", {"Humidity (%)": 45, "Temperature (°C)": 21.4}),
        ("Sensor 1: 20 cm Sensor 2: 30cm", {"Sensor 1 (cm)": 20, "Sensor 2 (cm)": 30}),
        ("PM2.5: 12 ug/m3\tCO2 [ppm]: 412", {"PM2.5 (ug/m3)": 12, "CO2 (ppm)": 412}),
        ("temp(C):21,x[0]:3", {"temp(C)": 21, "x[0]": 3}),
        ("Mag X: 1, Y: 2, Z: 3 uT", {"Mag X (uT)": 1, "Mag Y (uT)": 2, "Mag Z (uT)": 3}),
        ("A: x=1 y=2 B: x=3 y=4", {"A x": 1, "A y": 2, "B x": 3, "B y": 4}),
        ("mag: 1, 2, -3", {"mag x": 1, "mag y": 2, "mag z": -3}),
        ("mode:auto,addr: 0x68,at: 12:30:05,gas:7,OK", {"gas": 7}),
        ("a = 1 & b = 2 - c = 3 / d = 4.", {"a": 1, "b": 2, "c": 3, "d": 4}),
    ],
)
def test_readings_are_found_alone_and_after_the_motion(text, values):
    assert parse_line(text).values == values
    line = parse_line(f"{M},{text}".encode())
    assert (line.ms, line.command, line.values) == (1200, (0.2, 0.0), values)


@pytest.mark.parametrize(
    ("raw", "values"),
    [
        (b"Temp: 21.4 \xb0C", {"Temp (°C)": 21.4}),
        (b"[INFO] a=1 b=2", {"a": 1, "b": 2}),
        (b"<a:1,b:2>", {"a": 1, "b": 2}),
        (b"{'a': 1, 'ok': True}", {"a": 1}),
        (b'{"mag":[1,2,3],"t":"21.4","=cmd()":1},', {"mag.x": 1, "mag.y": 2, "mag.z": 3, "t": 21.4}),
        (b"Left: 31 cm Right: 45 cm V: 7.4 V", {"Left (cm)": 31, "Right (cm)": 45, "V (V)": 7.4}),
        (b"v:0.2,omega:0,V:7.4", {"V": 7.4}),
    ],
)
def test_other_ways_to_print_a_line(raw, values):
    assert parse_line(raw).values == values


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"0.1 0.2 0.3", line_shapes.UNNAMED),
        (b"Temperature is 21.5", line_shapes.TEXT),
        (b">path:1:2|xy", line_shapes.TEXT),
        (b'{"ms":1200,"v":0.', line_shapes.CUT),
        (b'{"a":' + b"[" * 1000 + b"}", line_shapes.TEXT),
        (b"ms:12x0,v:0.2,omega:0", line_shapes.CUT),
        (b"ms:1,v:0.2.00,omega:0", line_shapes.CUT),
        (b"temp:21,4", line_shapes.CUT),
        (b"ega:0.000,left:9,right:9", line_shapes.CUT),
        (gga(0, 1, 2), board_lines.NO_GPS),
    ],
)
def test_what_cannot_be_read_has_its_own_cause(raw, cause):
    with pytest.raises(BadLine, match=re.escape(cause)):
        parse_line(raw)


def test_pairs_are_read_whatever_their_labels_numbers_and_separators():
    """Some labels look like units, axes or numbers."""
    pick = random.Random(0).choice
    numbers = ["0", "-12", "+3.", ".5", "21.40", "1e5", "-2.5E-3"]
    ends = ["", "", "", "C", "x", "Y", "5", "_2", ".5", "%", "°C", "/s", "(m)", "[0]", "-1"]
    for _ in range(500):
        pairs = {pick(["C", "x", "Y", "m", "e", "inf", "µ", "_", "deg"]) + pick(ends): pick(numbers) for _ in range(4)}
        text = "".join(
            f"{pick([',', ' ', chr(9), ', ', '  ', ',,'])}{k}{pick([':', ' :', ':  '])}{v}" for k, v in pairs.items()
        )
        assert parse_line(f" {M}{text}{pick(['', ',', ' '])}").values == {k: float(v) for k, v in pairs.items()}, text


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_and_unit_gives_the_drives_events(name):
    shape, rows = SHAPES[name], list(drive(40))
    events, counts = decode(shape.text(rows).splitlines(), **shape.tables)
    assert [type(event) for event in events] == [Drive, Sample] * len(rows)
    for row, command, sample in zip(rows, events[::2], events[1::2], strict=True):
        assert (command.time_s, command.speed_m_s, command.turn_rate_rad_s) == pytest.approx(
            (row.ms / 1000, row.v, row.omega), abs=1e-12
        )
        assert sample == Sample(command.time_s, {shape.channel: row.temp})
    assert counts.keys() <= {line_shapes.TEXT, line_shapes.HEADER, board_lines.NOT_NUMBERS}


def test_labels_give_roles_and_units_and_free_the_roles_own_names():
    labels = {"pwm_left": "left", "pwm_right": "Right", "gyro": "Rotation Z", "compass": "heading (deg)", "v": "none"}
    lines = ["ms:60,left:180,right:-90,v:7.4,Heading:90,Rotation X: 0, Y: 0, Z: 45 deg/s"] * 3
    events, _ = decode(lines, labels=labels, motors={})
    assert events[:3] == [Pwm(0.06, 180, -90), Gyro(0.06, math.pi / 4), Compass(0.06, math.pi / 2)]
    assert events[3].values.keys() == {"v", "Rotation X (deg/s)", "Rotation Y (deg/s)"}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"labels": {"gyro": "gz (cm)"}}, "cm is not a unit of turn rate"),
        ({"labels": {"gyro": "gz", "omega": "gz"}}, "given to both"),
        ({"labels": {"pwm_left": "a"}}, "both pwm_left and pwm_right"),
        ({"serial": {"columns": ["a", "a"]}}, "twice"),
        ({"serial": {"columns": ["=a"]}}, "begin with a letter"),
        ({"gps": {"source": "gpsd://host:port"}}, "source must be"),
    ],
)
def test_unusable_settings_are_refused(tables, words):
    with pytest.raises(InputError, match=words):
        LineSettings.from_tables(tables)


def test_micros_run_on_through_their_wrap_and_seconds_since_1970_are_kept():
    lines = [f"us:{(2**32 - 100_000 + 60_000 * n) % 2**32},v:1,omega:0" for n in range(4)]
    events, counts = decode(lines, labels={"ms": "us (us)"})
    assert [e.time_s - events[0].time_s for e in only(Drive, events)] == pytest.approx([0, 0.06, 0.12, 0.18])
    assert not counts
    events, _ = decode([f"at:{1.7e9 + n / 4},v:1,omega:0" for n in range(3)], labels={"t": "at"})
    assert [e.time_s for e in only(Drive, events)] == [1.7e9, 1.7e9 + 0.25, 1.7e9 + 0.5]


def test_a_command_printed_only_when_it_changes_holds_its_partner():
    events, _ = live(["v:0.2", "omega:0.1", "V:7.4", "v:0.3", "v:0.4", "omega:0"])
    expected = [Drive(1, 0.2, 0.1), Drive(3, 0.3, 0.1), Drive(4, 0.4, 0.1), Drive(5, 0.4, 0)]
    assert only(Drive, events) == expected


def test_a_lone_value_beside_whole_lines_is_counted_and_never_driven_by():
    events, counts = live([M, "V:7.4,I:0.5", "omega:0.3", M, "ms:1260,v:0.10", "Heading:90.4", M])
    assert {(e.speed_m_s, e.turn_rate_rad_s, e.heading_rad) for e in only(Drive, events)} == {(0.2, 0, None)}
    assert (counts[line_motion.NO_PARTNER], counts[line_angles.UNSURE_HEADING]) == (3, 1)


@pytest.mark.parametrize("order", [("left", "right"), ("right", "left")])
@pytest.mark.parametrize("clock", ["", "ms"])
def test_ticks_on_two_lines_pair_within_their_round_wherever_the_port_opens(order, clock):
    decoder, pairs = LineDecoder(Counter(), LineSettings.from_tables({"wheels": {}})), []
    lines = [(n / 10 + k / 500, f"{label}:{100 * n}") for n in range(9) for k, label in enumerate((clock, *order))]
    for arrival_s, line in lines[2:]:
        pairs += [each.line.ticks for each in decoder.feed(line, arrival_s) if each.line.ticks]
    assert pairs[-7:] == [(100 * n, 100 * n) for n in range(2, 9)]


def test_a_speed_needs_no_omega_beside_a_gyro_or_compass():
    events, _ = decode([f"ms:{n},v:0.2,c:90" for n in range(2)], labels={"compass": "c (deg)"})
    assert events[3:5] == [Drive(0.001, 0.2, 0), Compass(0.001, math.pi / 2)]


@pytest.mark.parametrize("tables", [{}, {"labels": {"compass": "Heading (deg)"}}])
def test_a_battery_and_a_compass_are_no_motion(tables):
    assert not only(Drive, live(["V:7.4,I:0.5", "Heading:90.4"] * 3, **tables)[0])


def test_a_heading_on_its_own_line_is_used():
    assert only(Drive, live([M, "heading:1.5"])[0])[-1] == Drive(1, 0.2, 0, 1.5)
    events, _ = decode(line for n in range(3) for line in (f"ms:{n}", f"v:{n}", f"heading:{n / 2}"))
    assert only(Drive, events) == [Drive(n / 1000, n, 0, n / 2) for n in range(3)]
    lines = (line for n in range(3) for line in (f"ms:{n}", f"left:{n}", f"right:{n}", f"heading:{n / 2}"))
    assert [e.heading_rad for e in only(Ticks, decode(lines, wheels={})[0])] == [0, 0.5, 1]


@pytest.mark.parametrize("tables", [{}, {"wheels": {}}])
def test_a_sonar_never_displaces_the_motion(tables):
    events, _ = decode([M, "Left: 31 Front: 80 Right: 45"] * 4, **tables)
    assert len(only(Drive, events)) == 4 and not only(Ticks, events)


def test_motion_without_its_table_is_counted_on_a_port_and_given_out_from_a_log():
    lines, tables = ["ms:1,a:9,b:9", "ms:2,left:3,right:4"], {"labels": {"pwm_left": "a", "pwm_right": "b"}}
    events, counts = live(lines, **tables)
    assert set(map(type, events)) == {Sample} and counts == {line_motion.NO_MOTORS: 1, line_motion.NO_WHEELS: 1}
    assert only(Pwm, decode(lines, **tables)[0]) == [Pwm(0.001, 9, 9)]


def test_prose_never_replaces_a_header_and_a_new_header_does():
    lines = [
        "ms,v,omega",
        "60,1,0",
        "turn left now",
        "well, well, well then",
        "120,2,0",
        "1,2",
        "ms,omega,v",
        "180,0,3",
    ]
    events, counts = decode(lines)
    assert [e.speed_m_s for e in only(Drive, events)] == [1, 2, 3] and counts[line_shapes.MISFIT] == 1


@pytest.mark.parametrize(
    "row", ["1200,0.2,0,", "1200, 0.2, 0, n/a", "1.200;0,2;0;", "1 200;0,2;0,0;-", "(1200, 0.2, 0, nan)"]
)
def test_a_row_may_lack_a_reading_or_have_decimal_commas(row):
    assert decode(["ms,v,omega,temp", row])[0] == [Drive(1.2, 0.2, 0), Sample(1.2, {})]


def test_a_slow_board_with_one_value_a_line_keeps_each_value_with_its_time():
    events, _ = decode(line for n in range(4) for line in (f"ms:{3000 * n}", f"v:{n}", "omega:0"))
    assert only(Drive, events) == [Drive(3 * n, n, 0) for n in range(4)]


def test_a_log_that_begins_inside_a_rows_time_loses_only_that_row():
    lines = ["00,0.2,0", *(f"{91_260 + 60 * n},0.2,0" for n in range(3))]
    events, counts = decode(lines, serial={"columns": ["ms", "v", "omega"]})
    assert events[0].time_s == 91.26 and counts == {line_shapes.CUT: 1}


def test_a_terminals_stamps_time_a_log_that_has_no_ms():
    stamps = ["23:59:59.900", "23:59:59.960", "00:00:00.020"]
    events, _ = decode(f"{stamp} -> v:0.2,omega:0" for stamp in stamps)
    assert [e.time_s for e in only(Drive, events)] == pytest.approx([86399.9, 86399.96, 86400.02])


SAMPLES = [line for shape in SHAPES.values() for line in shape.text(drive(2)).encode().splitlines()]
SAMPLES += [gga(0, 1, 2).encode(), b"left:1e12", b"right:-4", b"heading:nan", b"ms:-1"]
PIECES = st.builds(lambda line, a, b: line[a:b], st.sampled_from(SAMPLES), st.integers(0, 9), st.integers(5, 99))


@settings(max_examples=120)
@given(st.lists(st.sampled_from(SAMPLES) | st.lists(PIECES | st.binary(max_size=4), max_size=3).map(b"".join)))
def test_every_line_is_used_or_counted_once(lines):
    decoder = LineDecoder(Counter(), LineSettings.from_tables({"gps": {"source": "board"}, "wheels": {}}))
    used = sum(len(decoder.feed(line)) for line in lines)
    decoder.give_up_waiting()
    assert used + sum(decoder.counts[cause] for cause in SKIPPED) == sum(bool(line.strip()) for line in lines)
