"""A simulated boat, whose messages pymavlink makes, against the real service, `doctor`, `replay` and `refine`."""

import contextlib
import json
import socket
import threading
import time

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pymavlink import mavutil

from fieldslap.cli import main
from hostlink.formats.gps.fixes import local_metres
from hostlink.formats.mavlink.packets import Framer
from hostlink.formats.mavlink.telemetry import Telemetry
from hostlink.formats.tables import read_columns
from onboard.config import load_config
from onboard.service.setup.checks import autopilot
from tests.hostlink.formats.mavlink import boat
from tests.hostlink.formats.mavlink.damage import damaged, damages
from tests.onboard.devices.mavlink.test_vehicle import free_port
from tests.onboard.pty_port import PtyPort
from tests.onboard.service.harness import Service, wait_for

STATES = list(boat.survey(lanes=3))


def boat_tables(folder, source):
    tables = {"mavlink": {"source": source}, "area": {"spacing": 2.0}, "link": {"listen": "127.0.0.1:0"}}
    return tables | {"state": {"dir": str(folder / "state")}}


def check_depth_map(folder):
    """Within the lanes, the map is the lake's bed, in the right place on the Earth."""
    origin = json.loads((folder / "summary.json").read_text())["origin"]
    east_m, north_m, _ = local_metres((origin["lon"], origin["lat"]), boat.LAKE)
    field = np.genfromtxt(folder / "field.csv", delimiter=",", names=True)
    east_m, north_m = field["x"] + east_m, field["y"] + north_m
    inside = (east_m > 0) & (east_m < boat.LANE_M) & (north_m > 0) & (north_m < 2 * boat.LANE_GAP_M)
    errors_m = (field["depth"] - boat.depth_m(east_m, north_m))[inside]
    assert field.dtype.names[2] == "depth"
    assert len(errors_m) > 100
    assert np.sqrt(np.mean(errors_m**2)) < 0.15  # the bed's own sd is 0.75 m


@pytest.mark.parametrize("link", ["udp", "pty"])
def test_a_survey_gives_a_live_depth_map_through_a_dropout_a_reboot_and_another_vehicle(link, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    if link == "udp":
        source, sender = f"udpin:{address}", mavutil.mavlink_connection(f"udpout:{address}")
        send, close = sender.write, sender.close
    else:
        port = PtyPort(tmp_path / "autopilot")
        source, send, close = str(port.path), port.write_all, port.unplug
    rebooted = [state._replace(boot_ms=state.boot_ms - STATES[200].boot_ms + 1000) for state in STATES[215:]]
    with Service(tmp_path, boat_tables(tmp_path, source)) as service:
        service.wait_ready()
        for state in [*STATES[:100], *STATES[125:200], *rebooted]:
            send(boat.stream([state]) + boat.stream([STATES[0]], system=2))
            time.sleep(0.01)
        wait_for(lambda: "link to system 1 has dropped" in service.ask("status"), lambda: service.ask("status"), 30)
        status = service.ask("status")
        assert main(["capture", service.endpoint, "--out", str(tmp_path / "out"), "--seconds", "1"]) == 0
        assert service.stop() == 0
    close()
    assert "another vehicle is on the link (system 2)" in status
    assert "the autopilot has rebooted" in status
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["units"] == {"depth": "m", "mag": "µT"}
    check_depth_map(tmp_path / "out")


@pytest.fixture(scope="module")
def listening(tmp_path_factory):
    folder = tmp_path_factory.mktemp("boat")
    port = PtyPort(folder / "autopilot")
    with Service(folder, boat_tables(folder, str(port.path))) as service:
        yield service.wait_ready(), port
    port.unplug()


def wild_packets():
    """Packets of the messages that are read, with a sound checksum round any bytes at all."""
    telemetry = Telemetry({})
    kinds = [kind for kind in boat.mavlink.mavlink_map.values() if telemetry.uses(kind.msgname)]

    def pack(kind, payload):
        body = bytes([len(payload), 0, 0, 0, 1, 1]) + kind.id.to_bytes(3, "little") + payload
        return b"\xfd" + body + boat.mavlink.x25crc(body + bytes([kind.crc_extra])).crc.to_bytes(2, "little")

    payloads = st.binary(min_size=1, max_size=70) | st.sampled_from([b"\xff" * 70, b"\x7f" * 70, b"\x01" * 70])
    return st.lists(st.builds(pack, st.sampled_from(kinds), payloads), max_size=8).map(b"".join)


def test_no_cut_corrupted_or_senseless_stream_stops_the_service(listening):
    (service, port), whole = listening, boat.stream(STATES[:6], wheels=True)

    @settings(max_examples=60, suppress_health_check=[HealthCheck.too_slow])
    @given(damages(0, len(whole)), wild_packets(), st.integers(0, len(whole)))
    def send(edits, wild, cut):
        assert wild == b"".join(packet.data for packet in Framer({}).feed(wild))
        port.write_all(damaged(whole, edits)[:cut] + wild)

    send()
    port.write_all(boat.stream(STATES[:20]) + boat.packet(boat.mavlink.MAVLink_named_value_float_message(0, b"end", 1)))
    wait_for(lambda: "has dropped" in service.ask("status"), lambda: service.log, 60)
    assert "running" in service.ask("status")
    assert "mavlink packets that were damaged" in service.ask("errors")
    assert service.stop() == 0
    assert "Traceback" not in service.log


def test_doctor_lists_what_it_hears(monkeypatch):
    monkeypatch.setattr(autopilot, "LISTEN_S", 1.0)
    port, done, heard = free_port(), threading.Event(), []

    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
            for state in STATES:
                link.sendto(boat.stream([state]), ("127.0.0.1", port))
                if done.wait(0.05):
                    return

    (sender := threading.Thread(target=send)).start()
    results = list(autopilot.checks(load_config([], {"mavlink": {"source": f"udpin:127.0.0.1:{port}"}}), heard))
    done.set()
    sender.join()
    assert [(result.verdict, result.detail) for result in results] == [
        ("ok", f"reading system 1 on udpin:127.0.0.1:{port}")
    ]
    assert {"WATER_DEPTH", "GPS_RAW_INT"} <= {line.split()[0] for line in heard if line.endswith("used")}
    assert any(line.startswith("channel depth reads 4.") for line in heard)


@pytest.mark.parametrize("command, log", [("replay", 0), ("replay", 2), ("refine", 1)])
def test_a_log_needs_no_config_to_give_the_track_and_the_depth_map(command, log, tmp_path):
    assert main([command, str(boat.write_logs(tmp_path, STATES)[log]), "--out", str(tmp_path / "out")]) == 0
    check_depth_map(tmp_path / "out")
    poses = read_columns(tmp_path / "out" / "poses.csv", ["t", "x", "y"])
    assert poses["t"][0] == pytest.approx(boat.BOOT_UNIX_S + 20, abs=1e-3)
    sailed_m = poses["x"][-1] - poses["x"][0], poses["y"][-1] - poses["y"][0]
    assert sailed_m == pytest.approx((STATES[-1].east_m, STATES[-1].north_m), abs=0.5)
