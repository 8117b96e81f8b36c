"""Each channel's unit, wherever a board or a table states it."""

import pytest

from hostlink.formats.common.units import unit_of
from hostlink.formats.runs.reader import open_run


@pytest.mark.parametrize(
    ("name", "unit"),
    [("depth (m)", "m"), ("Cond[mS/m]", "mS/m"), ("Depth_in_Feet", "ft"), ("mag_nT", "nT")]
    + [(name, None) for name in ("fft[1]", "mag_x", "temp_min", "m", "ratio (-)")],
)
def test_a_name_states_its_unit(name, unit):
    assert unit_of(name) == unit


@pytest.mark.parametrize("header", ["t,temp (C),light", "t,temp,light\ns,C,-"])
def test_a_run_folder_gives_its_units(tmp_path, header):
    (tmp_path / "samples.csv").write_text(f"{header}\n0,21.5,3\n1,21.6,4\n")
    run = open_run(tmp_path)
    assert run.units() == {run.channels[0]: "C"}


def test_a_board_s_lines_give_their_units(tmp_path):
    (tmp_path / "board.log").write_text(
        "".join(f"ms:{100 * n},v:0.1,omega:0,temp:21.{n} C,light:3\n" for n in range(9))
    )
    assert open_run(tmp_path / "board.log").units() == {"temp (C)": "C"}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_noise_from_a_booting_board_does_not_garble_a_log_s_units(tmp_path, encoding):
    lines = "".join(f"ms:{100 * n},v:0.1,omega:0,Höhe:21.{n} °C\n" for n in range(9))
    (tmp_path / "board.log").write_bytes(b"rl\x00l\x9c\x9e|\x8cl\xe0|\x03\x0c\x8c\n" + lines.encode(encoding))
    assert open_run(tmp_path / "board.log").units() == {"Höhe (°C)": "°C"}
