"""A run's tables under other titles, units and shapes give the clean run's events, or a message that names the flag."""

import dataclasses
import math
import re
import shlex

import numpy as np
import pytest

from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Fix, Pwm, Sample, Start, Ticks
from onboard.replay.sources import open_source
from tests.support import SHARED, require

TIMES = [0.5 * n for n in range(40)]
AREA = "[area]\nx = [-3, 3]\ny = [-2, 4]\nspacing = 0.3\n"


def rows(header, spell, times=TIMES):
    return header + "".join(f"{spell(t)}\n" for t in times)


CLEAN = {
    "commands": rows("t,v,omega\n", lambda t: f"{t},0.2,0.25"),
    "samples": rows("t,temp,light\n", lambda t: f"{t},{20 + t},{300 - t}"),
}


@pytest.fixture
def folder(tmp_path):
    def write(config=AREA, **tables):
        (tmp_path / "run.toml").write_text(config)
        for name, text in (CLEAN | tables).items():
            (tmp_path / f"{name}.csv").unlink(missing_ok=True)
            if text is not None:
                (tmp_path / f"{name}.csv").write_text(text)
        return tmp_path

    return write


def events(path, *columns):
    return list(open_run(path, columns=[column.split("=", 1) for column in columns]).events())


def assert_same(found, expected):
    assert list(map(type, found)) == list(map(type, expected))
    for one, other in zip(found, expected, strict=True):
        for mine, theirs in zip(dataclasses.astuple(one), dataclasses.astuple(other), strict=True):
            assert mine == pytest.approx(theirs, abs=1e-9)


ROSTOPIC = "%time,field.linear.x,field.linear.y,field.linear.z,field.angular.x,field.angular.y,field.angular.z\n"
SHAPES = {
    "units in the header": (
        {"commands": rows("t (ms),v [cm/s],omega (°/s)\n", lambda t: f"{1000 * t:.0f},20,{math.degrees(0.25)}")},
        (),
    ),
    "a row of units": ({"commands": rows("t,v,omega\nus,mm/s,rad s^-1\n", lambda t: f"{1e6 * t:.0f},200,0.25")}, ()),
    "units as last words": ({"commands": rows("time_ms,speed_mps,yawRate\n", lambda t: f"{1000 * t},0.2,0.25")}, ()),
    "other titles": (
        {"commands": rows("when,fwd,spin\n", lambda t: f"{1000 * t},0.72,0.25")},
        ("t=when (ms)", "v=FWD (km/h)", "omega=spin"),
    ),
    "one file's unit": (
        {"samples": rows("t,temp,light\n", lambda t: f"{1000 * t:.0f},{20 + t},{300 - t}")},
        ("samples.t=t (ms)",),
    ),
    "no header": ({"commands": rows("", lambda t: f"{t} 0.25 0.2")}, ("t=1", "v=3", "omega=2")),
    "a header behind #": ({"commands": rows("# t v omega\n", lambda t: f"{t},0.2,0.25")}, ()),
    "titles with spaces behind #": (
        {
            "commands": rows(
                "# Robot 1\n# Time [s]    forward velocity [m/s]    angular velocity[rad/s]\n",
                lambda t: f"{t} \t 0.2 \t 0.25",
            )
        },
        (),
    ),
    "time,id,value": (
        {"samples": rows("time,id,value\n", lambda t: f"{t},temp,{20 + t}\n{t},light,{300 - t}")},
        (),
    ),
    "long rows under other titles": (
        {"samples": rows("t,what,level\n", lambda t: f"{t},temp,{20 + t}\n{t},light,{300 - t}")},
        ("channel=what", "value=level"),
    ),
    "secs and nsecs": (
        {"commands": rows("secs,nsecs,v,omega\n", lambda t: f"{int(t)},{t % 1 * 1e9:.0f},0.2,0.25")},
        (),
    ),
    "nanoseconds before seconds": (
        {"commands": rows("stamp.nanosec,stamp.sec,v,omega\n", lambda t: f"{t % 1 * 1e9:.0f},{int(t)},0.2,0.25")},
        (),
    ),
    "a time in two named columns": (
        {"samples": rows("a,b,temp,light\n", lambda t: f"{int(t)},{t % 1 * 1e3:.0f},{20 + t},{300 - t}")},
        ("samples.t=a+b (ms)",),
    ),
    "rostopic echo -p": ({"commands": rows(ROSTOPIC, lambda t: f"{t * 1e9:.0f},0.2,0.0,0.0,0.0,0.0,0.25")}, ()),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_clean_runs_events(folder, shape):
    expected, (tables, columns) = events(folder()), SHAPES[shape]
    assert_same(events(folder(**tables), *columns), expected)


def test_rostopics_headers_and_variances_are_no_channels(folder):
    header = "%time,field.header.seq,field.header.stamp,field.header.frame_id,field.temperature,field.variance\n"
    samples = rows(header, lambda t: f"{t * 1e9:.0f},7,{t * 1e9:.0f},base,21.5,0.0")
    assert events(folder(samples=samples))[3] == Sample(0.5, {"field.temperature": 21.5})


def test_pwm_commands_under_the_names_of_ticks_need_their_labels(folder):
    commands = "t,left,right\n0,120,-90\n"
    assert events(folder(commands=commands))[0] == Ticks(0, 120, -90)
    labels = '[labels]\npwm_left = "left"\npwm_right = "right"\n'
    assert events(folder(AREA + labels, commands=commands))[0] == Pwm(0, 120, -90)


def test_a_role_under_another_label_frees_its_name(folder):
    path = folder('[labels]\nms = "clock"\n', commands="clock,v,omega\n500,1,0\n", samples="clock,T\n500,21\n")
    assert events(path) == [Drive(0.5, 1, 0), Sample(0.5, {"T": 21})]


def test_fixes_alone_make_a_run(folder):
    path = folder(commands=None, fixes="t,x (cm),y (cm),sigma (cm)\n0,150,200,30\n")
    assert list(open_source(path).events())[2] == Fix(0, 1.5, 2, 0.3)
    with pytest.raises(InputError, match="motion is unknown"):
        open_source(path, fixes=False)


@pytest.mark.parametrize("quaternion", [False, True])
def test_odometry_poses_give_the_motion_that_made_them(folder, quaternion):
    velocity, turn_rate, first = 0.3 + 0.1j, 0.7, 2.5  # it slips sideways, and its heading wraps

    def pose(t):
        heading = math.remainder(first + turn_rate * t, math.tau)
        place = 1 + 2j + velocity * (np.exp(1j * heading) - np.exp(1j * first)) / (1j * turn_rate)
        angle = f"0,0,{math.sin(heading / 2)},{math.cos(heading / 2)}" if quaternion else heading
        return f"{t},{place.real},{place.imag},{angle}"

    path = folder(commands=rows("t,x,y,qx,qy,qz,qw\n" if quaternion else "t,x,y,heading\n", pose))
    _, start, *rest = open_source(path).events()
    drives = [Drive(t, 0.3, 0.7, None, 0.1, measured=True) for t in TIMES[:-1]]
    expected = [Start(0, 1, 2, first, unknown=("position", "heading")), *drives, Drive(TIMES[-1], 0)]
    assert_same([start, *(event for event in rest if isinstance(event, Drive))], expected)


def test_odometry_that_is_reset_is_no_motion(folder):
    run = open_run(folder(commands="t,x,y,heading\n0,7,0,0\n1,8,0,0\n1.1,0,0,0\n2.1,1,0,0\n"))
    assert [event.speed_m_s for event in run.events() if isinstance(event, Drive)] == [1, 0, 1, 0]
    assert run.counts == {"odometry poses that jumped": 1}


def advised(message):
    return [shlex.split(flag)[0] for flag in re.findall(r"--column ('[^']+')", message)]


@pytest.mark.parametrize(
    ("case", "unit"),
    [
        ("heading-in-degrees", "degrees"),
        ("millis-as-t", "milliseconds"),
        ("samples-in-millis", "milliseconds"),
        ("ros-nanoseconds", "nanoseconds"),
    ],
)
def test_a_wrong_unit_is_named_and_the_advice_gives_the_circle(case, unit):
    require((path := SHARED / "cases/files" / case).is_dir(), "the cases are not in ../shared")
    with pytest.raises(InputError, match=unit) as refusal:
        open_source(path)
    found = events(path, *advised(str(refusal.value)))
    drives = [event for event in found if isinstance(event, Drive)]
    duration_s = drives[-1].time_s - drives[0].time_s
    assert 25 < duration_s < 35 and found[-1].time_s - found[0].time_s == pytest.approx(duration_s, abs=1)
    assert (drives[-1].heading_rad or drives[-1].turn_rate_rad_s * duration_s) == pytest.approx(0.2 * duration_s, 0.01)


def test_each_rows_own_ticks_are_named_and_the_advice_adds_them_up(folder):
    counts = np.random.default_rng(0).integers(35, 46, (len(TIMES), 2))
    path = folder(commands=rows("t,left,right\n", lambda t: "{},{},{}".format(t, *counts[int(2 * t)])))
    with pytest.raises(InputError, match="not cumulative") as refusal:
        open_run(path)
    ticks = [event for event in events(path, *advised(str(refusal.value))) if isinstance(event, Ticks)]
    assert [[event.left, event.right] for event in ticks] == counts.cumsum(axis=0).tolist()


@pytest.mark.parametrize(
    ("commands", "sign"),
    [
        (rows("t,left,right\n", lambda t: f"{t},40,42"), "not cumulative"),
        (rows("t,v,omega\n", lambda t: f"{t},0.2,8"), "degrees a second"),
        (rows("t,v,omega\n", lambda t: f"{t},20,0.1"), "cm/s"),
        (rows("t,v,heading\n", lambda t: f"{t},0.2,{t}"), None),  # radians, unwrapped
        (rows("t,left,right\n", lambda t: f"{t},{int(t)},{5000 - int(90 * t)}"), None),
        (rows("t,left,right\n", lambda t: f"{t},{int(900 * math.sin(t / 2))},0"), None),
        ("t,v,omega\n0,0.2,0\n10,0,0.15\n20,0.2,0\n", None),
    ],
    ids=range(7),
)
def test_what_is_only_unlikely_is_read_with_a_warning_and_real_drives_get_none(folder, commands, sign):
    warnings = open_source(folder(commands=commands)).warnings()
    assert [sign in warning for warning in warnings] == ([True] if sign else [])


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("gyro=gz", "no table of the run has such a column"),
        ("omga=omega", "did you mean omega"),
        ("v=v (parsecs)", "parsecs is not a unit of speed"),
    ],
)
def test_a_column_flag_that_cannot_apply_is_refused(folder, column, cause):
    with pytest.raises(InputError, match=cause):
        events(folder(), column)


@pytest.mark.parametrize(
    ("start", "warned"), [("", True), ("[start]\nx = 2\ny = 1\n", False), ("[start]\nsigma = 1\n", False)]
)
def test_a_truth_that_begins_far_from_the_start_gets_a_warning(folder, start, warned):
    source = open_source(folder(AREA + start, truth=rows("t,x,y\n", lambda t: f"{t},{2 + t / 5},1")))
    list(source.events())
    assert ["2.24 m from the [start]" in warning for warning in source.warnings()] == [True] * warned
