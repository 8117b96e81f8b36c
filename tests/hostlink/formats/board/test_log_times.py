"""Saved logs that are timed by a stamp, and clocks that jump."""

from datetime import UTC, datetime, timedelta

import pytest

from fieldslap.cli import main
from hostlink.formats.board.line_shapes import MISFIT
from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Fix, Sample
from tests.hostlink.formats.board.test_board_lines import decode, only

FIRST = datetime(2030, 1, 2, 23, 59, 59, tzinfo=UTC)
MOMENTS = [FIRST + timedelta(seconds=n / 4) for n in range(8)]  # past midnight
COLUMNS = {"serial": {"columns": ["t", "v", "omega", "temp"]}}


@pytest.mark.parametrize(
    ("header", "form", "tables"),
    [
        ("stamp  speed  turn  degC", "%Y%m%d-%H%M%S.%f,   0.2,  0,  21", COLUMNS),
        ("", "%H:%M:%S.%f,0.2,0,21", COLUMNS),
        ("timestamp,v,omega,temp", "%Y-%m-%dT%H:%M:%S.%fZ,0.2,0,21", {}),
        ("Date;Time;v;omega;temp", "%Y/%m/%d;%H:%M:%S,%f;0,2;0;21", {}),
        ("v,omega,temp", "%Y-%m-%d %H:%M:%S.%f\t0.2,0,21", {}),
        ("", "%Y-%m-%d %H:%M:%S,%f - v:0.2,omega:0,temp:21", {}),
        ("", "time=%Y-%m-%dT%H:%M:%S.%f+00:00 v=0.2 omega=0 temp=21", {}),
        ("v,when,omega,temp", "0.2,%Y-%m-%d %H:%M:%S.%f,0,21", {}),
        ("v,omega,temp,time", "0.2,0,21,%Y-%m-%d %H:%M:%S.%f", {}),
        ("time,v,omega,temp", '%d/%m/%Y %I:%M:%S.%f %p,"0,2",0,21', {}),
        ("", "%b %d %H:%M:%S.%f v:0.2,omega:0,temp:21", {}),
        ("t,v,omega,temp", "%s.%f,0.2,0,21", {}),
    ],
)
def test_a_stamp_times_its_line(header, form, tables):
    lines = [moment.strftime(form.replace("%s", str(int(moment.timestamp())))) for moment in MOMENTS]
    events, _ = decode([header, *lines], **tables)
    first_s = 86_399 if form.startswith(("%H", "%d", "%b")) else FIRST.timestamp()
    times_s = [first_s + n / 4 for n in range(8)]
    assert events == [event for each in times_s for event in (Drive(each, 0.2, 0), Sample(each, {"temp": 21}))]


def test_a_spreadsheets_thousands_and_totals_are_not_misread():
    events, counts = decode(
        ["time,v,omega,hPa", *['10:15:00,0.2,0,"1,021.4"'] * 3, "10:15:01,0.2,0,1,021.4", "Sum,0.4,0,2042.8"]
    )
    assert events == [Drive(36_900, 0.2, 0), Sample(36_900, {"hPa": 1021.4})] * 3 and counts[MISFIT] == 2


def test_a_forward_jump_is_passed_on():
    events, _ = decode(f"{day}T00:00:0{n},v:1,omega:0" for n, day in enumerate(["1970-01-01"] * 2 + ["2030-01-02"]))
    assert [event.time_s for event in only(Drive, events)] == [0, 1, datetime(2030, 1, 2, 0, 0, 2, 0, UTC).timestamp()]


@pytest.mark.parametrize(
    ("stamp", "words", "exit_code"),
    [
        (lambda n: f"[10h15m0{n}s] ", "a stamp like 2024-01-31T14:05:09.25", 0),
        (lambda n: f"{10 - n // 5:02}:15:0{n}.000 -> ", "line 6: time runs backwards, by 3599 s: the clock was set", 1),
        (lambda n: "", "no ms label or time stamp", 0),
    ],
    ids=["another format", "set back", "none"],
)
def test_doctor_names_what_replay_refuses(tmp_path, capsys, stamp, words, exit_code):
    (path := tmp_path / "serial.log").write_text("".join(f"{stamp(n)}v:0.2,omega:0,temp:21\n" for n in range(9)))
    with pytest.raises(InputError, match=words):
        open_run(path)
    assert main(["doctor", "--lines", str(path)]) == exit_code
    assert words in " ".join(capsys.readouterr().out.split())


def test_a_run_whose_clock_was_set_before_its_first_fix_is_read(tmp_path):
    (tmp_path / "commands.csv").write_text("t,v,omega\n0,1,0\n1700000001,1,0\n")
    (tmp_path / "fixes.csv").write_text("t,x,y,sigma\n1700000002,2,0,1\n")
    assert list(open_run(tmp_path).events())[-1] == Fix(1_700_000_002, 2, 0, 1)


def test_a_run_whose_clock_was_set_back_is_refused_at_that_row(tmp_path):
    (tmp_path / "commands.csv").write_text("t,v,omega\n4000,1,0\n4001,1,0\n402,1,0\n")
    with pytest.raises(InputError, match=r"commands.csv: line 4: time runs backwards.* the clock was set back"):
        list(open_run(tmp_path).events())
