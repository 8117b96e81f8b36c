"""Run folders and saved logs of the board's lines, as events."""

import tracemalloc
from collections import deque

import pytest

from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Fix, Frame, Sample, Ticks

COMMANDS = "t,v,omega\n0,0.5,0\n1,0.25,-0.5\n"
SAMPLES = "t,temp,light\n0.5,20,\n1,21,300\n"


@pytest.fixture
def folder(tmp_path):
    def write(**files):
        for name, content in {"commands_csv": COMMANDS, "samples_csv": SAMPLES, **files}.items():
            if content is not None:
                data = content if isinstance(content, bytes) else content.encode()
                (tmp_path / name.replace("_", ".")).write_bytes(data)
        return tmp_path

    return write


def test_the_files_merge_in_time_order_with_motion_and_fixes_first(folder):
    run = open_run(folder(fixes_csv="t,x,y,sigma\n1,2,3,0.5\n", frames_csv="t,image\n0.75,a.jpg\n", a_jpg=b"picture"))
    assert run.channels == ("temp", "light")
    assert list(run.events()) == [
        Drive(0, 0.5, 0),
        Sample(0.5, {"temp": 20}),
        Frame(0.75, b"picture", f"{run.path / 'frames.csv'}: line 2: a.jpg"),
        Drive(1, 0.25, -0.5),
        Fix(1, 2, 3, 0.5),
        Sample(1, {"temp": 21, "light": 300}),
    ]
    assert {type(event) for event in run.events(fixes=False, frames=False)} == {Drive, Sample}


@pytest.mark.parametrize(
    ("commands", "config", "event"),
    [
        ("t,v,heading\n0,1,2\n", "", Drive(0, 1, 0, 2)),
        ("t,left,right\n0,10,12\n", "", Ticks(0, 10, 12)),
        ("t,v,omega,left,right\n0,1,2,10,12\n", "", Drive(0, 1, 2)),
        ("t,v,omega,left,right\n0,1,2,10,12\n", "[wheels]", Ticks(0, 10, 12)),
        ("t,v,omega,heading\n0,1,2,3\n", "", Drive(0, 1, 2, 3)),
    ],
)
def test_each_form_of_commands(folder, commands, config, event):
    assert next(open_run(folder(commands_csv=commands, run_toml=config)).events()) == event


def test_a_folder_from_windows_opens(folder):
    path = folder(commands_csv=None, Commands_CSV=COMMANDS, Frames_csv="t,image\n1,frames\\a.jpg\n")
    (path / "frames").mkdir()
    (path / "frames" / "a.jpg").write_bytes(b"picture")
    assert [event.image for event in open_run(path).events() if isinstance(event, Frame)] == [b"picture"]


def test_a_missing_image_is_counted_and_its_time_still_asks_for_a_pose(folder, caplog):
    run = open_run(folder(samples_csv=None, frames_csv="t,image\n2,a.jpg\n3,gone.jpg\n", a_jpg=b"picture"))
    assert list(run.events())[-1] == Sample(3, {})
    assert run.counts == {"frames.csv: unreadable image": 1}
    assert "frames.csv: line 3: gone.jpg: No such file" in caplog.text


def test_a_first_frame_with_a_word_for_its_time_is_counted_and_an_empty_table_is_named(folder, caplog):
    frames = "t,image\ninf,a.jpg\n2,a.jpg\n"
    run = open_run(folder(samples_csv="t,temp\n", frames_csv=frames, a_jpg=b"picture"))
    assert [event.time_s for event in run.events() if isinstance(event, Frame)] == [2]
    assert run.counts == {"frames.csv: bad row": 1} and "samples.csv: no rows below the header" in caplog.text


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (
            {"samples_csv": "t,temp\n2024-05-01T10:00:00Z,20\n"},
            "samples.csv: its times .* not on the clock of commands",
        ),
        ({"fixes_csv": "t,x,y,sigma\n1714557600,0,0,1\n"}, "fixes.csv: its times .* not on the clock of commands"),
        ({"frames_csv": "t,image\n1,gone.jpg\n"}, "line 2: gone.jpg: .* none of the first 1 images can be read"),
        ({"frames_csv": "t,image\n1,.\n"}, "line 2: .: not a file"),
        ({"samples_csv": "t,temp\n"}, "samples.csv: no rows below the header"),
        ({"commands_csv": None, "samples_csv": None}, "not a run folder"),
    ],
)
def test_a_folder_that_cannot_be_followed_is_refused(folder, files, cause):
    with pytest.raises(InputError, match=cause):
        list(open_run(folder(**files)).events())


LOG = [f"ms:{1000 + 100 * n},v:0.10,omega:-0.50,temp:{20 + n:.1f}" for n in range(8)]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(LOG),
        "\r\n".join(["=~=~ PuTTY log ~=~=", "ga:1,mp:2 booting", *LOG, "ms:1800,v:0.10,omega:-0.50,temp:2"]),
        "".join(f"12:00:0{n}.250 -> {line}\n" for n, line in enumerate(LOG)),
        "".join(f"[2024-01-31 12:00:0{n}] {line}\r\n" for n, line in enumerate(LOG)).encode("utf-16"),
    ],
    ids=["plain", "banner and cut end", "Arduino IDE", "minicom through PowerShell"],
)
def test_a_saved_log_of_the_board_is_a_run(folder, content):
    path = folder(commands_csv=None, samples_csv=None, serial_log=content, run_toml="[start]\nx = 1")
    for run in (open_run(path), open_run(path / "serial.log")):
        events = list(run.events())
        assert (run.channels, run.tables) == (("temp",), {"start": {"x": 1}})
        assert events[::2] == [Drive((1000 + 100 * n) / 1000, 0.1, -0.5) for n in range(8)]
        assert events[-1] == Sample(1.7, {"temp": 27})


def test_a_long_run_is_read_in_the_memory_of_a_short_one(folder):
    def peak_bytes(rows):
        commands = "t,v,omega\n" + "".join(f"{n},0.5,0.25\n" for n in range(rows))
        path = folder(commands_csv=commands, samples_csv=commands)
        tracemalloc.start()
        try:
            assert deque(open_run(path).events(), maxlen=1)[0].time_s == rows - 1
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(12_000) < peak_bytes(1500) + 50_000
