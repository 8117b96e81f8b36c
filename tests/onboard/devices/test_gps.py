"""What a receiver's faults do is in faults.py."""

import json
import socket

import pytest

from hostlink.formats.gps_fixes import NO_FIX
from onboard.devices.gpsd import BAD_REPORTS
from tests.onboard.devices.faults import gps_on
from tests.onboard.devices.receiver import Gpsd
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
