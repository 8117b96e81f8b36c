import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.model.estimates import Estimate, MapSummary, PoseState
from onboard.service.console import text_map
from onboard.service.console.terminal import MAX_LINE, LineEditor


def typed(*pieces):
    editor = LineEditor()
    results = [result for piece in pieces for result in editor.feed(piece)]
    return b"".join(echo for echo, _ in results), [line for _, line in results if line is not None]


@pytest.mark.parametrize("ending", [b"\r", b"\n", b"\r\n", b"\r\0"])
def test_any_line_ending_ends_one_line_even_when_split_across_reads(ending):
    keys = b"pose" + ending + ending + b"map" + ending
    assert typed(keys) == typed(*(bytes([key]) for key in keys)) == (b"pose\r\n\r\nmap\r\n", ["pose", "", "map"])


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        (b"\x7f\x7fpox\x7fsy\x08e\r", "pose"),
        (b"wrong\x15pose\r", "pose"),
        (b"po\x1b[A\x1b[1;5C\x1bOPse\r", "pose"),
        (b"\xff\x00pose\r", "pose"),
        (b"pose\x03", ""),
        (b"set pose 1\xfe5 0 0\r", ""),
        (b"save" + b" " * MAX_LINE + b"x\r", ""),
    ],
)
def test_editing_and_noise(keys, line):
    assert typed(keys)[1] == [line]


def test_backspace_rubs_out_what_was_typed_but_not_the_prompt():
    assert typed(b"a\x7f\x7f")[0] == b"a\b \b"


@given(st.binary(max_size=600))
def test_after_any_noise_the_echo_is_plain_and_the_next_command_works(noise):
    echo, lines = typed(noise, b"\rpose\r")
    assert lines[-1] == "pose" and all(byte in b"\b\r\n" or 0x20 <= byte < 0x7F for byte in echo)


@pytest.mark.parametrize("shape", [(2, 2), (11, 31), (300, 5), (3, 400)])
def test_the_map_fits_a_terminal_with_y_upwards(shape):
    y_m, x_m = (np.arange(count) * 0.1 for count in shape)
    mean = np.add.outer(y_m, 0 * x_m)[None]
    robot = Estimate(0, x_m[-1], 0.0, 0, 0, 0, 0, 0, PoseState.DEAD_RECKONING, True, 0, 0)
    lines = text_map.draw(MapSummary(x_m, y_m, ("temp",), mean, np.ones_like(mean)), 0, robot)
    rows = [line.strip("|") for line in lines if line.startswith("|")]
    assert len(lines) <= 23 and max(map(len, lines)) <= 80
    assert rows[-1].endswith("R") and set(rows[0]) == {"@"} and set(rows[-1][:-1]) <= {"."}


def test_a_map_with_no_bounds_shows_its_narrowest_corridors_and_nothing_between():
    y_m, x_m = np.arange(-64, 256) * 0.4, np.arange(-128, 512) * 0.4
    mean = np.full((1, len(y_m), len(x_m)), np.nan)
    mean[0, [70, 171, 300], 100:600], mean[0, 70:300, [100, 599]] = 1.0, 2.0
    robot = Estimate(0, x_m[100], y_m[300], 0, 0, 0, 0, 0, PoseState.DEAD_RECKONING, True, 0, 0)
    lines = text_map.draw(MapSummary(x_m, y_m, ("temp",), mean, mean), 0, robot)
    rows = [line[1:-1] for line in lines if line.startswith("|")]
    assert rows[0][0] == "R" and lines[-1] == "x -11.2 to 188.4 m rightwards, y 2.4 to 94.4 m upwards"
    assert [set(row[1:-1]) for row in rows].count({"."}) == 3
    assert sum(row == "@" + " " * (len(row) - 2) + "@" for row in rows) == len(rows) - 3


@pytest.mark.parametrize(("x_m", "shown"), [(-4.0, True), (-400.0, False), (np.nan, False)])
def test_a_robot_just_ahead_of_a_growing_map_is_drawn(x_m, shown):
    sites_m, mean = np.arange(16) * 0.4, np.full((1, 16, 16), np.nan)
    mean[0, 4:9, 2:] = 1.0
    robot = Estimate(0, x_m, 2.4, 0, 0, 0, 0, 0, PoseState.DEAD_RECKONING, True, 0, 0)
    lines = text_map.draw(MapSummary(sites_m, sites_m, ("temp",), mean, mean), 0, robot)
    assert any("R" in line[:5] for line in lines[2:]) == shown == ("outside" not in lines[0])
