"""Streams of NMEA as receivers and sounders send them, which the robot and `map` read alike."""

from collections import Counter

import numpy as np
import pytest

from calibration.survey.options import TableOptions
from calibration.survey.table import read_survey
from hostlink.formats.board.line_shapes import BadLine
from hostlink.formats.gps.earth import Place, TangentPlane
from hostlink.formats.gps.fixes import local_metres
from hostlink.formats.gps.nmea_sentences import NmeaReader
from hostlink.formats.gps.nmea_sounder import NO_ECHO
from hostlink.model.events import Fix, Sample
from tests.board_prints import degrees_at, gga, gst, rmc, sentence
from tests.hostlink.formats.board.test_board_lines import decode, only
from tests.hostlink.formats.gps.test_nmea_sentences import BOARD, HERE, positions


def at(second):
    return degrees_at(HERE, 10 * second, 0)


def gll(second, lag=0, talker="GP"):
    _, stamp, *place = gga(second - lag, *at(second - lag)).split(",")[:6]
    return sentence(f"{talker}GLL,{','.join(place)},{stamp},A")


def dbt(depth_m):
    return sentence(f"SDDBT,,f,{depth_m},M,,F")


def sigmas_m(lines):
    return [each.sigma_m for each in positions(lines)[0]]


@pytest.fixture
def surveyed(tmp_path):
    def read(lines, value="depth"):
        (tmp_path / "log").write_text("\n".join(lines) + "\n")
        return read_survey(tmp_path / "log", TableOptions({"value": value}), counts := Counter(), True), counts

    return read


ORDERS = {
    "one kind each second, in turn": lambda t: [[rmc(t, *at(t)), gll(t), gga(t, *at(t))][t % 3]],
    "all three each second": lambda t: [rmc(t, *at(t)), gll(t), gga(t, *at(t))],
    "GGA every other second": lambda t: [rmc(t, *at(t)), gll(t), *[gga(t, *at(t))] * (t % 2)],
    "GGA every fifth second": lambda t: [rmc(t, *at(t)), *[gga(t, *at(t))] * (t % 5 == 0), gll(t)],
    "an instrument that repeats old positions": lambda t: [gga(t, *at(t)), gll(t, lag=2, talker="II")],
    "a sketch that prints its latest again": lambda t: [rmc(t, *at(t)), gga(t, *at(t))] * 3,
}


@pytest.mark.parametrize("order", ORDERS)
def test_every_epoch_gives_one_fix_whichever_sentences_carry_it(order, surveyed):
    seconds = range(10, 40)
    found, _ = positions([line for t in seconds for line in ORDERS[order](t)])
    np.testing.assert_allclose([each[:2] for each in found], [at(t) for t in seconds], rtol=0, atol=1e-8)
    survey, _ = surveyed([line for t in seconds for line in [*ORDERS[order](t), dbt(t)]])
    np.testing.assert_allclose(survey.place.to_degrees(survey.positions_m), [at(t) for t in seconds], rtol=0, atol=1e-8)


def test_a_gst_does_not_outlive_a_change_of_quality_or_a_lost_fix():
    rtk = [gga(0, *HERE, quality=4), gst(0, 0.01), gga(1, *HERE, quality=4)]
    assert sigmas_m([*rtk, gga(2, *HERE, quality=1)]) == pytest.approx([0.018, 0.01, 2.7])
    assert sigmas_m([*rtk, gst(2, 1.2), gga(2, *HERE, quality=1)])[-1] == pytest.approx(1.2)
    assert sigmas_m([*rtk, gga(2, *HERE, quality=0), gga(3, *HERE, quality=4)])[-1] == pytest.approx(0.018)
    assert sigmas_m([*rtk, gga(600, *HERE, quality=4)])[-1] == pytest.approx(0.018)


def test_an_rmc_that_comes_first_does_not_hide_that_rtk_was_lost():
    lines = [line for t in range(6) for line in (rmc(t, *at(t)), gga(t, *at(t), quality=4 if t < 4 else 1))]
    assert sigmas_m(lines)[1:] == pytest.approx([0.018] * 3 + [2.7] * 2)


FRAMINGS = {
    "a tag block": lambda text: "\\s:GP01,c:1717243200*2E\\" + text,
    "a doubled dollar": lambda text: "$" + text,
    "a time stamp": lambda text: "2024-06-01T12:00:00.5Z " + text,
    "a note after it": lambda text: text + ",1717243200",
    "no checksum": lambda text: text[:-3],
    "no checksum from the sounder": lambda text: text[:-3] if "DBT" in text else text,
    "a small checksum": lambda text: text[:-2] + text[-2:].lower(),
    "a cut sentence before it": lambda text: "$GPGSV,3*" + text,
}


@pytest.mark.parametrize("framing", FRAMINGS)
def test_ordinary_framings_are_read_by_the_robot_and_by_map(framing, surveyed):
    lines = [FRAMINGS[framing](line) for t in range(5) for line in (gga(t, *at(t)), dbt(t + 1))]
    events, _ = decode(lines, gps=BOARD)
    assert [fix.x_m for fix in only(Fix, events)] == pytest.approx([0, 10, 20, 30, 40], abs=0.01)
    assert [sample.values["depth (m)"] for sample in only(Sample, events)] == [1, 2, 3, 4, 5]
    survey, _ = surveyed(lines)
    assert survey.columns["value"].tolist() == [1, 2, 3, 4, 5]
    assert survey.positions_m[:, 0] == pytest.approx([-20, -10, 0, 10, 20], abs=0.01)


@pytest.mark.parametrize("text", [gga(0, *HERE, hdop=12.5), dbt(12.75), sentence("SDDPT,12.75,0.5")])
def test_a_sentence_that_is_cut_anywhere_is_refused_or_reads_as_the_whole(text):
    whole = NmeaReader(Counter()).read(text, 0.0)
    for length in range(1, len(text)):
        try:
            assert NmeaReader(Counter()).read(text[:length], 0.0) == whole
        except BadLine:
            continue
    reader = NmeaReader(Counter())
    reader.read(text, 0.0)
    with pytest.raises(BadLine):  # its talker is now known to send checksums
        reader.read(text[:-3], 5.0)


@pytest.mark.parametrize(
    ("bodies", "channel", "value"),
    [
        (["SDDBT,,f,4.5,M,,F", "SDDPT,4.9,0.4"], "depth (m)", 4.5),
        (["SDDBK,,f,3.5,M,,F", "SDDBS,,f,5.0,M,,F", "SDDBT,,f,4.5,M,,F"], "depth (m)", 4.5),
        (["SDDBT,,f,4.5,M,,F", "IIDBT,,f,4.4,M,,F"], "depth (m)", 4.5),
        (["SDDBT,,f,,M,,F", "SDDPT,4.9,0.4"], "depth (m)", 4.9),
        (["SDDBS,,f,5.0,M,,F"], "depth (m)", 5.0),
        (["SDDBK,10.0,f,,M,,F"], "depth (m)", 3.048),
        (["SDDBT,,f,,M,2.0,F"], "depth (m)", 3.6576),
        (["WIMTA,25.0,C", "YXMTW,0.0,C"], "temperature (C)", 0.0),
        (["YXMTW,50.0,F"], "temperature (C)", 10.0),
        (["WIMDA,30.0,I,1.016,B,25.0,C,12.5,C,,,,C,,T,,M,,N,,M"], "temperature (C)", 12.5),
    ],
)
def test_one_sentence_feeds_each_channel(bodies, channel, value, surveyed):
    lines = [line for t in range(60) for line in (gga(t, *at(t)), *map(sentence, bodies))]
    reader = NmeaReader(Counter())
    live = [values[channel] for line in lines if (values := reader.read(line, 0.0).values)]
    assert len(live) in (59, 60) and live == pytest.approx([value] * len(live))
    assert surveyed(lines, channel)[0].columns["value"] == pytest.approx([value] * 60)


def test_no_echo_is_no_depth(surveyed):
    lines = [line for t, depth in enumerate((4, 0.0, "", 5)) for line in (gga(t, *at(t)), dbt(depth))]
    events, counts = decode(lines, gps=BOARD)
    assert [sample.values for sample in only(Sample, events)] == [{"depth (m)": 4}, {"depth (m)": 5}]
    assert counts[NO_ECHO] == 2 and surveyed(lines)[1] == {f"log: {NO_ECHO}": 2}


def test_map_takes_each_rows_sigma_from_the_quality_or_the_gst(surveyed):
    lines = [line for t, quality in enumerate((4, 5, 2, 1)) for line in (gga(t, *at(t), quality), dbt(4))]
    survey, _ = surveyed([*lines, gga(4, *at(4), 4), dbt(4), gst(4, 0.007)])
    assert survey.sd_m[:, 0] == pytest.approx([0.018, 0.27, 1.35, 2.7, 0.007]) and not survey.sigma_assumed
    assert surveyed([line for t in range(4) for line in (gll(t), dbt(4))])[0].sigma_assumed


def test_a_gpx_point_with_no_fix_is_left_out(surveyed):
    points = [
        '<trkpt lon="{}" lat="{}"><ele>{t}</ele><fix>{fix}</fix></trkpt>'.format(*at(t), t=t, fix=fix)
        for t, fix in enumerate(("3d", "none", "2d"))
    ]
    assert surveyed(["<gpx>", *points, "</gpx>"], "ele")[0].columns["value"].tolist() == [0, 2]


@pytest.mark.parametrize("origin", [HERE, (179.9, -16.8), (15.6, 78.2)])
def test_the_robots_plane_is_the_projection_that_rasters_are_in(origin):
    points = origin + np.random.default_rng(0).uniform(-3, 3, (20, 2))
    ours = [local_metres(tuple(point), origin)[:2] for point in points]
    plane = TangentPlane(*origin)
    by_proj = Place(plane.crs).to_metres(points)
    np.testing.assert_allclose([ours, plane.to_metres(points)], [by_proj] * 2, rtol=0, atol=1e-6)
    np.testing.assert_allclose(plane.to_degrees(by_proj), Place(plane.crs).to_degrees(by_proj), rtol=0, atol=1e-9)
    assert np.isinf(plane.to_metres(np.array([[origin[0] + 180, -origin[1]]]))).all()
