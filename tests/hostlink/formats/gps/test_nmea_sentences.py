"""A receiver's sentences, and their places on the map."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.formats.board.line_shapes import BadLine
from hostlink.formats.gps import fixes as gps_fixes
from hostlink.formats.gps.fixes import GpsSettings, MapOrigin, Position
from hostlink.formats.gps.nmea_sentences import NmeaReader
from hostlink.formats.runs.reader import open_run
from hostlink.model.events import Fix, Sample
from tests.board_prints import degrees_at, gga, gst, rmc, sentence
from tests.hostlink.formats.board.test_board_lines import decode, only

HERE = (-71.2987, 48.2007)
BOARD = {"source": "board"}


def positions(sentences):
    reader = NmeaReader(counts := Counter())
    return [found for text in sentences if (found := reader.read(text, 0.0).position)], counts


@pytest.mark.parametrize(
    ("text", "position"),
    [
        ("$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47", (11.516667, 48.1173, 2.7)),
        ("$GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*6A", (11.516667, 48.1173, 6.0)),
        (sentence("GNGLL,3345.000,S,07030.000,W,120000,A,D"), (-70.5, -33.75, 3.0)),
        (sentence("GNGNS,120000,3345.000,S,07030.000,W,AR,12,0.5,10,0,,"), (-70.5, -33.75, 0.01)),
        (gga(0, *HERE, quality=5, hdop=2), (*HERE, 0.6)),
    ],
)
def test_a_position_has_the_sigma_of_its_dilution_and_quality(text, position):
    assert positions([text])[0] == [pytest.approx(position, abs=1e-6)]


@pytest.mark.parametrize(
    "text",
    [
        sentence("GPGGA,,,,,,0,00,99.99,,,,,,"),
        gga(0, *HERE, quality=0),
        gga(0, *HERE, quality=6),
        gga(0, 0, 0),
        rmc(0, *HERE, status="V"),
        sentence("GPGLL,3345.000,S,07030.000,W,120000,A,E"),
    ],
)
def test_a_sentence_with_no_fix_is_counted(text):
    assert positions([text]) == ([], {gps_fixes.NO_FIX: 1})


@given(st.integers(0, 70), st.characters(codec="ascii", exclude_categories=["Cc", "Zs"]))
def test_a_changed_character_never_moves_a_fix(place, character):
    text = gga(0, *HERE)
    try:
        found = positions([text[:place] + character + text[place + 1 :]])[0]
    except BadLine:
        return
    assert found == positions([text])[0]


@pytest.mark.parametrize("place", ["4861.0,N,01131.0,E", "9130.0,N,01131.0,E", "nan,N,0,E", "4807.0,E,01131.0,N"])
def test_an_impossible_place_is_refused_even_with_a_good_checksum(place):
    with pytest.raises(BadLine):
        positions([sentence(f"GPGGA,123519,{place},1,08,0.9,545.4,M,46.9,M,,")])


def test_each_moment_gives_one_fix_with_the_receivers_own_error_while_it_sends_one():
    def epoch(second):
        place = degrees_at(HERE, second, 0)
        return [rmc(second, *place), gga(second, *place), gga(second, *place), *[gst(second, 0.4)] * (second < 5)]

    found, _ = positions([text for second in range(20) for text in epoch(second)])
    assert [each.sigma_m for each in found] == pytest.approx([6.0] + [0.4] * 14 + [2.7] * 5)


def test_a_lesser_sentence_serves_when_the_better_one_stops():
    found, _ = positions([gga(0, *HERE), *(rmc(second, *HERE) for second in range(1, 21))])
    assert len(found) == 21


@pytest.mark.parametrize("origin", [HERE, (179.9999, -16.8), (15.6, 78.2)])
def test_the_first_good_fix_is_the_start_and_others_are_metres_east_and_north(origin):
    plane, counts, settings = MapOrigin(None, (5.0, -3.0)), Counter(), GpsSettings("board", delay=0.25)

    def place(east_m, north_m, sigma_m=3.0):
        return plane.place(Position(*degrees_at(origin, east_m, north_m), sigma_m), 1.0, settings, counts)

    assert place(500, 0, sigma_m=80) is None
    for east_m, north_m in ((0, 0), (40, 0), (-20, 30)):
        fix = place(east_m, north_m)
        assert (fix.time_s, fix.x_m, fix.y_m) == pytest.approx((0.75, east_m + 5, north_m - 3), abs=0.002)
    assert plane.place(Position(origin[0] - 180, -origin[1], 1.0), 1.0, settings, counts) is None
    assert counts == {gps_fixes.TOO_POOR: 1, gps_fixes.TOO_FAR: 1}


def test_a_log_takes_its_fixes_at_the_boards_times_about_the_configured_origin():
    lines = [line for n in range(3) for line in (f"ms:{1000 * n},v:1,omega:0", gga(n, *degrees_at(HERE, 10 + n, 4)))]
    events, _ = decode(lines, gps=BOARD | {"sigma": 0.5}, area={"origin": HERE})
    fixes = [(fix.time_s, fix.x_m, fix.y_m, fix.sigma_m) for fix in only(Fix, events)]
    assert fixes == [pytest.approx((n, 10 + n, 4, 0.5), abs=0.001) for n in range(3)]


def test_a_boats_log_is_timed_by_its_receiver_and_gives_depths():
    lines = [line for n in range(3) for line in (gga(86399 + n, *HERE), sentence(f"SDDBT,0,f,{4 + n},M,0,F"))]
    events, _ = decode(lines, gps=BOARD)
    assert only(Sample, events) == [Sample(86399 + n, {"depth (m)": 4 + n}) for n in range(3)]
    assert len(only(Fix, events)) == 3


def test_a_logs_fixes_are_left_out_on_request(tmp_path):
    (tmp_path / "serial.log").write_text(f"ms:0,v:1,omega:0\n{gga(0, *HERE)}\n")
    run = open_run(tmp_path, {"gps": BOARD})
    assert [len(only(Fix, run.events(fixes=fixes))) for fixes in (True, False)] == [1, 0]
