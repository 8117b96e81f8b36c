"""Counters that wrap or begin again, and commands that cease, in a saved log and in a run folder alike."""

import pytest

from hostlink.formats.runs.ceased_commands import CEASED
from hostlink.formats.runs.reader import open_run
from hostlink.model.events import Drive, Ticks
from tests.hostlink.formats.board.test_board_lines import only
from tests.hostlink.formats.board.test_line_shapes import live


@pytest.fixture(params=["log", "folder"])
def saved(request, tmp_path):
    """A run of (time, values) for its motion, and of times for its readings."""

    def write(motion, readings_s=(0,), **tables):
        if request.param == "log":
            rows = sorted([*motion, *((time_s, {"temp": 20}) for time_s in readings_s)], key=lambda row: row[0])
            lines = (f"ms:{1000 * t:.0f}" + "".join(f",{k}:{v}" for k, v in values.items()) for t, values in rows)
            (tmp_path / "serial.log").write_text("\n".join(lines) + "\n")
        else:
            rows = [["t", *motion[0][1]], *([time_s, *values.values()] for time_s, values in motion)]
            (tmp_path / "commands.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
            (tmp_path / "samples.csv").write_text("t,temp\n" + "".join(f"{time_s},20\n" for time_s in readings_s))
        return open_run(tmp_path, tables)

    return write


@pytest.mark.parametrize("low", [0, -(2**15)])
@pytest.mark.parametrize("steps", [(150, 150), (-150, -150), (150, 20), (150, -150), (3000, 3000)])
def test_16_bit_counts_wrap(saved, low, steps):
    totals = [(n * steps[0], n * steps[1]) for n in range(500)]
    counts = [{"left": (a - low) % 2**16 + low, "right": (b - low) % 2**16 + low} for a, b in totals]
    run = saved([(n / 10, each) for n, each in enumerate(counts)], wheels={})
    on_port, _ = live(["left:{left},right:{right}".format(**each) for each in counts], wheels={})
    for ticks in (only(Ticks, run.events()), only(Ticks, on_port)):
        assert [(each.left, each.right) for each in ticks] == totals and not any(each.restarted for each in ticks[1:])
    assert not run.warnings


@pytest.mark.parametrize("top", [5000, 60_000])
def test_counts_that_begin_again_are_no_motion(saved, top):
    counts = [top - 100, top - 50, top, 0, 50, 100]
    ticks = only(Ticks, saved([(n / 10, {"left": c, "right": c}) for n, c in enumerate(counts)], wheels={}).events())
    assert [(each.left, each.restarted) for each in ticks[2:5]] == [(top, False), (0, True), (50, False)]


GO = {"v": 0.5, "omega": 0}
EVERY_TENTH = [n / 10 for n in range(200)]


def test_commands_that_were_repeated_and_then_cease_end_in_a_stop(saved):
    run = saved([(time_s, GO) for time_s in EVERY_TENTH[:41]], EVERY_TENTH)
    events = list(run.events())
    assert only(Drive, events)[-2:] == [Drive(4, 0.5), Drive(5.5, 0)] and run.counts[CEASED] == 1
    assert [event.time_s for event in events] == sorted(event.time_s for event in events)


def test_commands_that_are_logged_when_they_change_hold(saved):
    run = saved([(time_s, GO | {"omega": time_s}) for time_s in EVERY_TENTH[:41]], EVERY_TENTH)
    assert only(Drive, run.events())[-1] == Drive(4, 0.5, 4)


def test_a_jump_of_every_stream_is_passed_on_as_it_is(saved):
    times_s = [time_s + 3600 * (time_s > 10) for time_s in EVERY_TENTH]
    run = saved([(time_s + 0.05, GO) for time_s in times_s], times_s)
    assert {each.speed_m_s for each in only(Drive, run.events())} == {0.5}
