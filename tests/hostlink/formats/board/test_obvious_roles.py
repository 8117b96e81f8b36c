"""A label with an obvious meaning plays its role with no config, from a port, a saved log or a run folder."""

import math

import pytest

from hostlink.formats.board.lines import RESETS, parse_line
from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from hostlink.model.events import Compass, Drive, Gyro, Pwm, Sample, Ticks
from tests.hostlink.formats.board.test_board_lines import decode, only
from tests.hostlink.formats.board.test_line_shapes import live

MOTORS = {"track": 0.2, "top_speed": 0.5}
STILL = "t,v,omega\n0,0,0\n"


def run_of(folder, tables=None, columns=(), **files):
    for name, text in files.items():
        (folder / ("serial.log" if name == "log" else f"{name}.csv")).write_text(text)
    return open_run(folder, tables or {}, columns)


@pytest.fixture(params=["port", "log", "commands.csv"])
def read(request, tmp_path):
    """The events of rows of labelled values, 60 ms apart, by each way in."""

    def events(rows, **tables):
        if request.param == "commands.csv":
            lines = [["t", *rows[0]], *([0.06 * n, *row.values()] for n, row in enumerate(rows))]
            text = "".join(",".join(map(str, line)) + "\n" for line in lines)
            return list(run_of(tmp_path, tables, commands=text).events())
        lines = [f"ms:{60 * n}," + ",".join(f"{k}:{v}" for k, v in row.items()) for n, row in enumerate(rows)]
        return (live if request.param == "port" else decode)(lines, **tables)[0]

    return events


def test_a_gyro_and_a_compass(read):
    events = read([{"v": 0.2, "omega": 0, "gyro": 0.25, "Compass": 90}] * 6)
    assert [event.turn_rate_rad_s for event in only(Gyro, events)] == [0.25] * 6
    assert {event.bearing_rad for event in only(Compass, events)} == {math.pi / 2}
    assert not any(event.values for event in only(Sample, events))


def test_a_gyro_with_no_unit_reaches_the_estimator_at_any_rate_in_degrees(read):
    assert only(Gyro, read([{"v": 0, "omega": 3, "gyro": 172}] * 2))[-1].turn_rate_rad_s == 172


@pytest.mark.parametrize("sensor", ["gyro", "compass"])
def test_a_speed_needs_no_omega_beside_either(read, sensor):
    events = read([{"v": 0.2, sensor: 0.5}] * 4)
    assert [event.speed_m_s for event in only(Drive, events)] == [0.2] * 4 and len(only((Gyro, Compass), events)) == 4


def test_pwm_commands_are_followed_if_there_is_a_motors_table(read):
    rows = [{"v": 0.2, "omega": 0, "pwm_left": 100, "pwm_right": -90}] * 3
    assert [(event.left, event.right) for event in only(Pwm, read(rows, motors=MOTORS))] == [(100, -90)] * 3
    assert len(only(Drive, read(rows))) == 3
    assert len(only(Drive, read(rows, motors=MOTORS, labels={"pwm_left": "none"}))) == 3


def test_a_unit_needs_no_space_before_it(read):
    (drive,) = only(Drive, read([{"v(cm/s)": 20, "omega[deg/s]": 180, "heading(deg)": 90}]))
    assert (drive.speed_m_s, drive.turn_rate_rad_s, drive.heading_rad) == pytest.approx((0.2, math.pi, math.pi / 2))


def test_each_rows_own_ticks_are_added_up(read):
    steps = [0, 9, 300, 310, 22, -4]
    events = read([{"left (per row)": step, "right (per row)": 2} for step in steps], wheels={})
    assert [(event.left, event.right) for event in only(Ticks, events)] == [
        (sum(steps[: n + 1]), 2 * n + 2) for n in range(len(steps))
    ]


@pytest.mark.parametrize(
    ("tables", "header"),
    [
        ({"serial": {"columns": ["ms", "left (per row)", "right (per row)"]}}, []),
        ({"labels": {"left": "a (delta)", "right": "b"}}, ["ms,a,b"]),
    ],
)
def test_the_config_may_say_that_a_logs_ticks_are_each_rows_own(tables, header):
    events, counts = decode([*header, "0,0,0", "200,9,10", "400,17,18", "600,0,0"], wheels={}, **tables)
    assert [(event.left, event.right) for event in only(Ticks, events)] == [(0, 0), (9, 10), (26, 28), (26, 28)]
    assert RESETS not in counts


def test_unsigned_counts_that_are_zeroed_near_their_top_have_not_wrapped():
    events, counts = live([f"left:{count},right:{count}" for count in (60_000, 60_050, 0, 50)], wheels={})
    assert [event.restarted for event in only(Ticks, events)] == [True, False, True, False] and counts[RESETS] == 1


@pytest.mark.parametrize(("label", "a_second"), [("millis", 1e3), ("Micros", 1e6), ("time(ms)", 1e3), ("t[s]", 1)])
def test_a_clock_under_its_usual_name_times_the_lines(label, a_second):
    events, _ = decode(f"{label}:{a_second * n / 4},v:1,omega:0" for n in range(3))
    assert events == [event for n in range(3) for event in (Drive(n / 4, 1, 0), Sample(n / 4, {}))]


def test_names_that_only_resemble_a_role_are_channels():
    values = {"t": 1, "time": 2, "v[0]": 3, "V(V)": 4, "left(cm)": 5, "compass(uT)": 6, "millis": 7}
    assert parse_line("ms:1,v:0,omega:0" + "".join(f",{k}:{v}" for k, v in values.items())).values == values


def test_none_frees_a_boards_label():
    values = {"millis": 1, "gyro": 2, "compass": 3, "pwm_left": 4, "pwm_right": 5, "v(cm/s)": 6}
    labels = dict.fromkeys(("ms", "gyro", "compass", "pwm_left", "v"), "none")
    events, _ = live([",".join(f"{k}:{v}" for k, v in values.items())] * 3, labels=labels)
    assert events[-1] == Sample(2, values)


@pytest.mark.parametrize("time", ["t", "time"])
def test_a_gyro_and_a_compass_among_the_samples_and_none_frees_them(tmp_path, time):
    samples = f"{time},gyro,compass (deg),temp\n0,0.5,90,20\n1,0.25,,\n"
    events = list(run_of(tmp_path, commands=STILL, samples=samples).events())
    assert events[1:] == [Gyro(0, 0.5, True), Compass(0, math.pi / 2), Sample(0, {"temp": 20}), Gyro(1, 0.25, True)]
    freed = run_of(tmp_path, {"labels": {"gyro": "none"}}, [("compass", "none")])
    assert freed.channels == ("gyro", "compass (deg)", "temp")


def test_a_column_of_another_sensor_under_such_a_name_is_no_gyro_or_compass(tmp_path):
    run = run_of(tmp_path, commands=STILL, samples="t,gyro (V),compass,temp\n0,1.6,NE,20\n")
    assert list(run.events())[1:] == [Sample(0, {"gyro (V)": 1.6, "temp": 20})]


@pytest.mark.parametrize(
    ("rows", "channels"),
    [
        ("0,1,20\n0,2,300\n", ("1", "2")),
        ("0,1,20\n1,2,300\n2,1,21\n", ("1", "2")),
        ("".join(f"{n},{7 + n // 500},20\n" for n in range(600)), ("7", "8")),
        ("".join(f"{n // 300},ap{n},20\n" for n in range(600)), tuple(f"ap{n}" for n in range(600))),
        ("".join(f"{n // 2},{n},20\n" for n in range(9)), ("id", "value")),
        ("0,0.5,20\n1,0.7,300\n2,0.5,21\n", ("id", "value")),
    ],
    ids=["one scan", "in turn", "a late sensor", "each heard once", "row numbers", "readings"],
)
def test_ids_name_the_channels_of_a_table_with_a_row_for_each_reading(tmp_path, rows, channels):
    assert run_of(tmp_path, commands=STILL, samples=f"t,id,value\n{rows}").channels == channels
    if channels[0].isdigit():
        assert run_of(tmp_path, {"labels": {"channel": "none"}}).channels == ("id", "value")


def test_a_gyro_and_a_compass_among_the_ids(tmp_path):
    samples = "t,id,value\n" + "".join(f"{t},gz,180\n{t},compass,90\n{t},temp,20\n" for t in range(3))
    run = run_of(tmp_path, None, [("gyro", "gz (deg/s)")], commands=STILL, samples=samples)
    assert list(run.events())[1:4] == [Gyro(0, math.pi), Compass(0, math.pi / 2), Sample(0, {"temp": 20})]
    assert run.channels == ("temp",)


SHARES = {
    "folder": {"commands": "t,pwm_left,pwm_right\n0,0.3,0\n1,0.3,0.18\n", "samples": "t,gz,mx\n0,1,2\n"},
    "log": {"log": "".join(f"ms:{60 * n},pwm_left:0.3,pwm_right:0.18,mx:2\n" for n in range(5))},
}


@pytest.mark.parametrize("kind", SHARES)
def test_pwm_commands_with_no_motors_or_on_another_scale_are_refused_with_the_cause(tmp_path, kind):
    run = run_of(tmp_path, **SHARES[kind])  # a calibration needs no [motors]
    with pytest.raises(InputError, match=r"PWM commands.* Add \[motors\] with track, top_speed, and full_pwm") as error:
        run.check_complete()
    assert ("If gz is a gyro, name it in [labels]" in str(error.value)) == (kind == "folder")
    with pytest.raises(InputError, match=r"never over 1, and \[motors\] full_pwm is 255"):
        run_of(tmp_path, {"motors": MOTORS})
    for motors in ({"full_pwm": 0.3}, {"top_speed": 52}):  # the second is what a fit with 255 gives
        (run := run_of(tmp_path, {"motors": MOTORS | motors})).check_complete()
        assert run.warnings == []
    assert "pass [motors] full_pwm" in run_of(tmp_path, {"motors": MOTORS | {"full_pwm": 0.1}}).warnings[0]


def test_commands_under_unknown_names_are_refused_with_both_tables_named(tmp_path):
    with pytest.raises(InputError, match=r"found t,m1,m2.*\[labels\].*\[motors\]"):
        run_of(tmp_path, commands="t,m1,m2\n0,90,90\n")
