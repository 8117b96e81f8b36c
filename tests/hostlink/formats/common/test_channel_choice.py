"""More channels than a map holds."""

import math
import random
import tracemalloc

import pytest

from fieldslap.cli import main
from hostlink.formats.common.channel_choice import most_useful
from hostlink.formats.runs.reader import LEFT_OUT, limit_channels, open_run
from hostlink.model.events import Sample


def corridor(seed, points=120, first=0):
    """A scan every half metre, which hears the access points within 6 m. They stand half a metre apart too."""
    rng = random.Random(seed)
    for place in range(points):
        near = [point for point in range(points) if abs(point - place) < 12]
        levels = [round(-40 - 25 * math.log10(1 + abs(point - place) / 2) + rng.gauss(0, 3)) for point in near]
        yield Sample(place, {f"ap{first + point}": level for point, level in zip(near, levels, strict=True)})


def saved(folder, samples, kind="folder"):
    folder.mkdir(exist_ok=True)
    if kind == "log":
        pairs = (
            f"ms:{1000 * s.time_s},v:0.5,omega:0" + "".join(f",{k}:{v}" for k, v in s.values.items()) for s in samples
        )
        (folder / "serial.log").write_text("\n".join(pairs) + "\n")
    else:
        rows = (f"{sample.time_s},{name},{value}\n" for sample in samples for name, value in sample.values.items())
        (folder / "samples.csv").write_text("time,id,value\n" + "".join(rows))
        (folder / "commands.csv").write_text("t,v,omega\n0,0.5,0\n")
    return open_run(folder)


def test_a_field_is_preferred_to_noise_and_to_a_constant():
    for seed in range(20):
        rng = random.Random(seed)
        samples = [
            Sample(n, {"flat": 1, "noise": rng.gauss(0, 9), "field": math.sin(n / 9) + rng.gauss(0, 0.3)})
            for n in range(200)
        ]
        assert most_useful(samples, ["flat", "noise", "field"], 1) == ["field"]
        assert most_useful(samples, ["flat", "noise", "field"], 2, first={"flat"}) == ["flat", "field"]


@pytest.mark.parametrize("kind", ["folder", "log"])
def test_the_channels_that_are_kept_cover_the_whole_drive(tmp_path, kind):
    for seed in range(5):
        run = saved(tmp_path, samples := list(corridor(seed)), kind)
        limit_channels([run], 32)
        read = [event.values for event in run.events() if isinstance(event, Sample)]
        assert {name for values in read for name in values} == set(run.channels) and len(run.channels) == 32
        assert min(map(len, read)) >= 2
        assert run.counts[LEFT_OUT] + sum(map(len, read)) == sum(len(sample.values) for sample in samples)
        assert "there are 120 channels and the map has room for 32" in run.warnings[0]


def test_runs_of_one_map_share_the_room_that_is_left(tmp_path):
    runs = [saved(tmp_path / str(first), corridor(0, 30, first)) for first in (0, 100)]
    limit_channels(runs, 32, taken=["fft1", "fft2", "ap3"], first={"ap129"})
    assert len({*runs[0].channels, *runs[1].channels}) == 30 and min(len(run.channels) for run in runs) > 10
    assert "ap3" in runs[0].channels and "ap129" in runs[1].channels


def test_choosing_takes_the_memory_of_the_names_and_not_of_the_drive():
    def peak_bytes(count):
        tracemalloc.start()
        try:
            most_useful((Sample(n, {str(n % 50): n}) for n in range(count)), list(map(str, range(50))), 32)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(20_000) < peak_bytes(4000) + 20_000


def test_doctor_says_that_a_board_prints_too_many(tmp_path, capsys):
    saved(tmp_path, corridor(0), "log")
    assert main(["doctor", "--lines", str(tmp_path / "serial.log")]) == 0
    assert "prints 120 channels, and the map has room for 32" in " ".join(capsys.readouterr().out.split())
