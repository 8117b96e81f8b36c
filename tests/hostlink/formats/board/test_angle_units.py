"""A heading is taken as exact, so it is used only in a unit and direction that its values bear out."""

import math
import random

import pytest

from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from hostlink.model.events import Compass, Drive, Ticks
from tests.hostlink.formats.board.test_board_lines import decode, only
from tests.hostlink.formats.board.test_line_shapes import live

STEP_S, COUNT, STRAIGHT = 0.06, 400, 20
WHEELS = {"track": 0.2, "diameters": [0.1, 0.1], "ticks_per_turn": 1000}


def turning(seed, first_rad=0.0):
    """Straight, then bends either way: the commanded turn rate, and the true heading, which lags and slips."""
    rng, heading_rad, rate_rad_s, command_rad_s = random.Random(seed), first_rad, 0.0, 0.0
    for number in range(COUNT):
        if number % 60 == STRAIGHT:
            command_rad_s = rng.choice([-1, 1, 1]) * rng.uniform(0.3, 1.5)
        yield command_rad_s, heading_rad
        rate_rad_s += (0.8 * command_rad_s - rate_rad_s) * STEP_S / 0.3
        heading_rad += rate_rad_s * STEP_S + rng.gauss(0, 0.002)


def lines(drive, label, spell, omega=True):
    return [
        f"ms:{60 * n},v:0.2,{f'omega:{rate:.3f},' * omega}{label}:{spell(heading_rad):.3f}"
        for n, (rate, heading_rad) in enumerate(drive)
    ]


def as_run(folder, printed):
    rows = [dict(pair.split(":") for pair in line.split(",")) for line in printed]
    (folder / "commands.csv").write_text("".join(",".join(row) + "\n" for row in [rows[0], *map(dict.values, rows)]))
    return open_run(folder)


def headings(events):
    return [event.heading_rad for event in only((Drive, Ticks), events)]


def wrapped(heading_rad):
    return math.remainder(heading_rad, math.tau)


def bearing_deg(heading_rad):
    return -math.degrees(heading_rad) % 360


@pytest.mark.parametrize("omega", [True, False])
@pytest.mark.parametrize("spell", [float, wrapped, lambda heading_rad: heading_rad % math.tau])
def test_radians_are_used_from_the_first_line(tmp_path, spell, omega):
    for seed in range(10):
        printed = lines(drive := list(turning(seed, seed / 4)), "heading", spell, omega)
        expected = pytest.approx([spell(heading_rad) for _, heading_rad in drive], abs=1e-3)
        assert headings(decode(printed)[0]) == expected and headings(as_run(tmp_path, printed).events()) == expected
        assert headings(live(printed)[0]) == expected


@pytest.mark.parametrize(("label", "first_rad"), [("Heading", 1.0), ("heading", 40.0)])
def test_a_doubtful_heading_is_used_once_it_has_turned_with_the_wheels(tmp_path, label, first_rad):
    for seed in range(10):
        printed = lines(turning(seed, first_rad), label, float)
        used = [each is not None for each in headings(live(printed)[0])]
        assert not any(used[:STRAIGHT]) and all(used[COUNT // 3 :])
        assert None not in headings(decode(printed)[0]) + headings(as_run(tmp_path, printed).events())


@pytest.mark.parametrize("spell", [math.degrees, bearing_deg])
@pytest.mark.parametrize("first_deg", [0, 3, -3, 90.4])
def test_degrees_are_never_used(tmp_path, spell, first_deg):
    for seed in range(10):
        printed = lines(turning(seed, math.radians(first_deg)), "Heading", spell)
        run = as_run(tmp_path, printed)
        assert {*headings(live(printed)[0]), *headings(decode(printed)[0]), *headings(run.events())} == {None}
        assert "not used until its unit is known" in run.warnings[0]


def test_jitter_in_degrees_is_not_borne_out_by_wheels_that_spin_in_the_air():
    for seed in range(10):
        rng = random.Random(seed)
        printed = [f"ms:{60 * n},v:0,omega:1,Heading:{rng.gauss(90.4, 0.3):.2f}" for n in range(1000)]
        assert set(headings(live(printed)[0])) == {None}


def test_degrees_under_the_documented_spelling_are_dropped_as_the_first_turn_begins():
    for seed in range(10):
        printed = lines(turning(seed), "heading", math.degrees)
        assert set(headings(live(printed)[0])[STRAIGHT + 5 :]) == {None} == set(headings(decode(printed)[0]))


def test_a_file_whose_only_turning_is_in_degrees_is_refused(tmp_path):
    printed = lines(turning(0), "heading", bearing_deg, omega=False)
    with pytest.raises(InputError, match="looks like degrees"):
        as_run(tmp_path, printed)
    (tmp_path / "serial.log").write_text("\n".join(printed))
    with pytest.raises(InputError, match="looks like degrees"):
        open_run(tmp_path / "serial.log")


def test_a_clockwise_heading_is_not_used_whatever_its_unit(tmp_path):
    printed = lines(turning(0), "Heading (deg)", bearing_deg)
    run = as_run(tmp_path, printed)
    assert {*headings(decode(printed)[0]), *headings(run.events()), *headings(live(printed)[0])[40:]} == {None}
    assert "--column 'compass=Heading (deg)'" in run.warnings[0]


def test_a_unit_in_the_config_is_believed():
    events, _ = live(["ms:0,v:0,omega:0,Heading:90"], labels={"heading": "Heading (deg)"})
    assert headings(events) == [math.pi / 2]


def test_ticks_bear_a_heading_out_too():
    ticks_a_radian = WHEELS["track"] / 2 / (math.pi * 0.1 / 1000)
    printed = [
        f"ms:{60 * n},left:{-angle * ticks_a_radian:.0f},right:{angle * ticks_a_radian:.0f},Heading:{angle:.3f}"
        for n, (_, angle) in enumerate(turning(0))
    ]
    assert None not in headings(live(printed, wheels=WHEELS)[0])[COUNT // 3 :]


@pytest.mark.parametrize("unit_rad", [1.0, math.pi / 180])
@pytest.mark.parametrize("first_deg", [-3, 0, -200])
def test_a_compass_is_read_in_the_unit_that_its_values_show_and_in_no_other(tmp_path, unit_rad, first_deg):
    for seed in range(5):
        drive = list(turning(seed, math.radians(first_deg)))
        printed = lines(drive, "compass", lambda heading_rad: -heading_rad % math.tau / unit_rad)
        on_port = [(event.time_s, event) for event in only(Compass, live(printed)[0])]
        in_files = [
            list(enumerate(only(Compass, each))) for each in (decode(printed)[0], as_run(tmp_path, printed).events())
        ]
        assert len(on_port) > 0.8 * COUNT and [len(each) for each in in_files] == [COUNT, COUNT]
        for number, event in [*on_port, *in_files[0], *in_files[1]]:
            assert wrapped(event.bearing_rad + drive[number][1]) == pytest.approx(0, abs=1e-3)


def test_a_compass_in_tenths_of_a_degree_is_not_used(tmp_path):
    printed = lines(turning(0, 2.0), "compass", lambda heading_rad: 10 * bearing_deg(heading_rad))
    run = as_run(tmp_path, printed)
    assert not only(Compass, [*decode(printed)[0], *run.events()]) and "neither radians nor degrees" in run.warnings[0]


@pytest.mark.parametrize(("motion", "sign"), [("v:0.2,omega:28.6", "degrees a second"), ("v:180,omega:0", "cm/s")])
def test_a_file_of_commands_that_no_robot_could_obey_is_refused(tmp_path, motion, sign):
    printed = [f"ms:{60 * n},{motion}" for n in range(20)]
    (tmp_path / "serial.log").write_text("\n".join(printed))
    with pytest.raises(InputError, match=sign):
        open_run(tmp_path / "serial.log")
    with pytest.raises(InputError, match=sign):
        as_run(tmp_path, printed)
