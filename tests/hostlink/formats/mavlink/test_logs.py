from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymavlink import DFReader

from hostlink.formats.mavlink.dataflash import LogRows
from hostlink.formats.mavlink.detect import LogKind, log_kind
from hostlink.formats.mavlink.logs import VehicleLog
from hostlink.formats.mavlink.survey import read_survey
from hostlink.model.errors import InputError
from tests.hostlink.formats.mavlink import boat
from tests.hostlink.formats.mavlink.boat import mavlink
from tests.hostlink.formats.mavlink.damage import damaged, damages

STATES = list(boat.survey(lanes=1))
KINDS = range(3)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return boat.write_logs(tmp_path_factory.mktemp("logs"), STATES)


def written(folder, name, data):
    (folder / name).write_bytes(data)
    return folder / name


def test_a_log_is_known_by_its_bytes_and_a_table_is_not_one(logs, tmp_path):
    assert [log_kind(written(tmp_path, "renamed", log.read_bytes())) for log in logs] == list(LogKind)
    assert log_kind(written(tmp_path, "board.log", b"ms:1,v:0.2,FMT:3\n")) is None
    assert log_kind(written(tmp_path, "table.bin", b"x,y,FMT\n1,2,3\n")) is None


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_log_gives_the_survey_as_it_was_sailed(logs, kind):
    survey = read_survey(logs[kind])
    assert survey.titles[4:6] == ["depth (m)", "mag (µT)"]
    sailed = [(boat.BOOT_UNIX_S + s.boot_ms / 1e3, *np.divide(s.filtered, 1e7), 0.3, s.depth_m) for s in STATES]
    assert np.allclose(survey.channels["depth"], sailed, rtol=0, atol=[1e-4, 1e-12, 1e-12, 1e-9, 1e-6])
    assert np.allclose(survey.channels["mag"][:, 1:3], [np.divide(s.fix, 1e7) for s in STATES], rtol=0, atol=1e-8)
    assert np.allclose(
        survey.channels["mag"][:, 4], [0.1 * np.hypot(boat.NORTH_MG, s.down_mg) for s in STATES], atol=0.1
    )
    assert (survey.counts, survey.warnings) == ({}, [])


@pytest.mark.parametrize("kind, reader", [(1, DFReader.DFReader_binary), (2, DFReader.DFReader_text)])
def test_rows_are_read_as_pymavlink_reads_them(logs, kind, reader):
    wanted, log = set(boat.FORMATS) - {"FMT", "MSG"}, reader(str(logs[kind]))
    theirs = [row.to_dict() for row in iter(log.recv_msg, None) if row.get_type() in wanted]
    log.close()
    ours = list(LogRows(logs[kind], kind == 2, wanted, Counter()))
    assert len(ours) == 6 * len(STATES)
    assert [name for name, _ in ours] == [row.pop("mavpackettype") for row in theirs]
    assert [row for _, row in ours] == [pytest.approx(row, rel=1e-12) for row in theirs]


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_log_is_named_and_read_up_to_the_cut(logs, kind, tmp_path):
    survey = read_survey(written(tmp_path, logs[kind].name, logs[kind].read_bytes()[:-5]))
    assert len(survey.channels["depth"]) >= len(STATES) - 1
    assert "cut short" in survey.warnings[0]


@pytest.mark.parametrize("kind", KINDS)
@given(st.data())
def test_damage_loses_only_the_readings_near_it(logs, tmp_path_factory, kind, data):
    whole = logs[kind].read_bytes()
    edits = data.draw(damages(1000, len(whole)))  # past the description of the rows, which nothing can replace
    path = written(tmp_path_factory.getbasetemp(), logs[kind].name, damaged(whole, edits))
    depths = read_survey(path).channels["depth"]
    assert len(depths) >= len(STATES) - 4 * len(edits)
    assert np.isfinite(depths).all()
    if kind == 0:  # only telemetry has checksums
        assert set(depths[:, 4].round(2)) <= {state.depth_m for state in STATES}


@pytest.mark.parametrize("kind", KINDS)
@given(st.data())
def test_damage_to_a_logs_start_is_survived_or_named(logs, tmp_path_factory, kind, data):
    start = damaged(logs[kind].read_bytes()[:2000], data.draw(damages(0, 1500)))
    if log_kind(path := written(tmp_path_factory.getbasetemp(), logs[kind].name, start)):
        try:
            assert read_survey(path).channels
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize("saved", ["utf-8-sig", "utf-16", "no spaces", "padded"])
def test_a_text_log_that_was_saved_again_reads_alike(logs, saved, tmp_path):
    text = logs[2].read_bytes().decode()
    text = {"no spaces": text.replace(", ", ","), "padded": text.replace("\r\n", ",,,\n\n")}.get(saved, text)
    path = written(tmp_path, "again.log", text.encode(saved if saved.startswith("utf") else "ascii"))
    assert np.array_equal(read_survey(path).channels["depth"], read_survey(logs[2]).channels["depth"])


def test_a_log_with_only_depth_rows_is_enough(tmp_path):
    text = "FMT, 200, 23, DPTH, QLLf, TimeUS,Lat,Lng,Depth\nDPTH, 100, 47.3, 8.5, 2.5\nDPTH, 1000100, 47.4, 8.5, 0\n"
    survey = read_survey(written(tmp_path, "old.log", text.encode()))
    assert np.array_equal(list(survey.rows()), [[1e-4, 8.5, 47.3, np.nan, 2.5]], equal_nan=True)
    assert survey.counts == {"depths with no echo or outside the sensor's limits": 1}


def test_a_depth_that_the_rangefinder_calls_out_of_range_is_left_out(tmp_path):
    bad_us = 1000 * STATES[5].boot_ms
    rows = [(name, (*row[:3], 3, 25) if (name, row[0]) == ("RFND", bad_us) else row) for name, row in boat.rows(STATES)]
    assert len(read_survey(written(tmp_path, "a.bin", boat.binary_log(rows))).channels["depth"]) == len(STATES) - 1


def test_a_range_with_no_place_of_its_own_lies_between_fixes(tmp_path):
    packets = [(state, message) for state in STATES for message in boat.messages(state)]
    kept = [
        boat.stamped(boat.packet(message), state.boot_ms / 1e3)
        for state, message in packets
        if message.get_type() == "DISTANCE_SENSOR" or (message.get_type() == "GPS_RAW_INT" and state.boot_ms % 500 == 0)
    ]
    depths = read_survey(written(tmp_path, "a.tlog", b"".join(kept))).channels["depth"]
    assert np.allclose(depths[1, 1:3], np.add(STATES[0].fix, STATES[2].fix) / 2e7, rtol=0, atol=1e-9)
    assert depths[:, 4].tolist() == [state.depth_m for state in STATES[:-1]]


def test_of_two_vehicles_the_one_with_depths_is_read_and_the_other_is_named(logs, tmp_path):
    copter = mavlink.MAVLink_gps_raw_int_message(5_000_000, 3, 100_000_000, 200_000_000, 0, 80, 120, 0, 0, 9)
    path = written(tmp_path, "two.tlog", boat.stamped(boat.packet(copter, system=7), 20) * 999 + logs[0].read_bytes())
    survey = read_survey(path)
    assert np.array_equal(survey.channels["mag"], read_survey(logs[0]).channels["mag"])
    assert "another vehicle is on the link (system 7)" in survey.warnings[0]
    with pytest.raises(InputError, match="system = 2 is not in the log, which has 1, 7"):
        VehicleLog(path, system=2)


@pytest.mark.parametrize("kind", KINDS)
def test_time_runs_on_across_a_reboot(logs, kind, tmp_path):
    again = logs[kind].read_bytes() if kind else boat.tlog(STATES, later_s=100)
    survey = read_survey(written(tmp_path, logs[kind].name, logs[kind].read_bytes() + again))
    assert survey.warnings == [f"{logs[kind].name}: the autopilot rebooted once"]
    assert (np.diff(survey.channels["depth"][:, 0]) > 0).all()


def test_a_log_with_nothing_to_map_says_so(tmp_path):
    path = written(tmp_path, "a.tlog", boat.tlog(STATES, without=("WATER_DEPTH", "DISTANCE_SENSOR", "RAW_IMU")))
    with pytest.raises(InputError, match="holds no depth"):
        read_survey(path)
