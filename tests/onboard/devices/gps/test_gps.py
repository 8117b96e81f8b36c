"""What a receiver's faults do is in faults.py."""

import json
import socket
from collections import Counter

import pytest

from hostlink.formats.gps.fixes import NO_FIX
from hostlink.formats.gps.nmea_sounder import NO_ECHO
from hostlink.model.events import Fix, Sample
from onboard.devices.gps.gpsd import BAD_REPORTS, OTHER_RECEIVER, ReportReader
from tests.board_prints import sentence
from tests.hostlink.formats.board.test_board_lines import only
from tests.onboard.devices.faults import gps_on
from tests.onboard.devices.receiver import Gpsd, Receiver
from tests.onboard.devices.support import wait_until


def test_a_real_gpsd_gives_the_receivers_places_and_its_own_error(tmp_path):
    with Gpsd(tmp_path) as daemon, gps_on(daemon.source, timeout=30.0) as (_, fixes):
        wait_until(lambda: fixes)
        daemon.receiver.place_m = (12.0, -5.0)
        wait_until(lambda: fixes[-1].x_m > 1 and fixes[-1].sigma_m < 1, lambda: fixes[-1])
    assert (fixes[0].x_m, fixes[0].y_m) == pytest.approx((0, 0), abs=0.002)
    assert (fixes[-1].x_m, fixes[-1].y_m, fixes[-1].sigma_m) == pytest.approx((12, -5, 0.25), abs=0.002)


def test_reports_give_one_fix_a_moment_and_bad_ones_are_counted():
    def tpv(second, **more):
        return json.dumps({"class": "TPV", "time": str(second), "mode": 3, "lat": 48.1, "lon": 11.5} | more).encode()

    reports = [tpv(0, mode=1), tpv(0, status=5), tpv(1, lat=91), b"{" * 99_999, b"[]", tpv(1, epx="far")]
    reports += [tpv(2, epx=3.92, epy=3.92), tpv(2), tpv(3, eph=4.9), b'{"class":"SKY","hdop":0.5}', tpv(4, status=2)]
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        gps_on(f"gpsd://127.0.0.1:{server.getsockname()[1]}", timeout=30.0) as (gps, fixes),
        server.accept()[0] as link,
    ):
        link.sendall(b"\n".join(reports) + b"\n")
        wait_until(lambda: len(fixes) == 3)
    assert [fix.sigma_m for fix in fixes] == pytest.approx([2, 2, 0.75])
    assert (gps.counts[NO_FIX], gps.counts[BAD_REPORTS]) == (2, 4)


def test_rtk_through_a_real_gpsd_has_the_sigma_that_its_nmea_has(tmp_path):
    with Gpsd(tmp_path) as daemon, gps_on(daemon.source, timeout=30.0) as (_, fixes):
        daemon.receiver.states_error = False
        for quality, sigma_m in ((4, 0.018), (5, 0.27), (1, 2.7)):
            daemon.receiver.quality = quality
            wait_until(lambda m=sigma_m: fixes and fixes[-1].sigma_m == pytest.approx(m), lambda: fixes[-1:])


def test_a_real_gpsd_gives_the_better_of_two_receivers_and_a_sounder_on_the_other(tmp_path):
    other = Receiver(tmp_path / "other")
    other.place_m, other.states_error = (30.0, 0.0), False
    other.more = [sentence(body) for body in ("SDDBT,,f,4.5,M,,F", "SDDPT,4.6,0.5", "YXMTW,12.5,C")]
    with other.running(), Gpsd(tmp_path, other) as daemon, gps_on(daemon.source, timeout=30.0) as (gps, events):
        wait_until(lambda: gps.counts[OTHER_RECEIVER] > 5 and only(Fix, events)[-1].sigma_m < 1)
        settled, passed_over = len(events), gps.counts[OTHER_RECEIVER]
        wait_until(lambda: gps.counts[OTHER_RECEIVER] > passed_over + 5 and len(only(Fix, events[settled:])) > 3)
    assert len({round(fix.x_m) for fix in only(Fix, events[settled:])}) == 1
    readings = {item for sample in only(Sample, events[settled:]) for item in sample.values.items()}
    assert readings == {("depth (m)", 4.5), ("temperature (C)", 12.5)}


def read_reports(*reports):
    reader = ReportReader(counts := Counter())
    found = []
    for second, fields in reports:
        usual = {"class": "TPV", "time": f"2024-06-01T12:00:{second:02d}.000Z", "mode": 3, "lat": 48.1, "lon": 11.5}
        found.append(reader.read(json.dumps(usual | fields).encode()))
    return found, counts


def test_a_receivers_own_error_is_kept_if_it_is_less_and_only_while_its_status_lasts():
    found, _ = read_reports(
        (0, {"status": 4, "eph": 0.245}),
        (1, {"status": 3, "epx": 15.0, "epy": 15.0, "eph": 19.0}),
        (1, {"class": "GST", "lat": 0.01, "lon": 0.01}),
        (2, {"status": 3, "eph": 19.0}),
        (3, {"eph": 19.0}),
    )
    assert [each.position.sigma_m for each in found if each.position] == pytest.approx([0.1, 0.02, 0.01, 3.0])


def test_a_reports_depth_and_water_temperature_are_read_once_with_or_without_a_fix():
    found, counts = read_reports(
        (0, {"depth": 4.5}), (0, {"depth": 4.5, "wtemp": 0.0}), (1, {"depth": 0.0}), (2, {"mode": 0, "depth": 4.5})
    )
    assert [each.values for each in found] == [{"depth (m)": 4.5}, {"temperature (C)": 0}, None, {"depth (m)": 4.5}]
    assert counts[NO_ECHO] == 1


def test_the_second_of_two_like_receivers_is_used_only_when_the_first_falls_silent():
    first, second = {"device": "a"}, {"device": "b", "lon": 11.6}
    found, _ = read_reports(*((t, fields) for t in range(10) for fields in ([first, second] if t < 5 else [second])))
    assert [each.position.longitude_deg for each in found if each.position] == [11.5] * 5 + [11.6] * 3
