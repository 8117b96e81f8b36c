import contextlib
import socket
import time

import pytest

from hostlink.formats.gps.fixes import MapOrigin
from hostlink.formats.mavlink.settings import MavlinkSettings
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Sample
from onboard.config import load_config
from onboard.devices.device import Cause
from onboard.devices.mavlink import vehicle as vehicle_module
from onboard.devices.mavlink.vehicle import Vehicle
from onboard.service.robot_config import load_robot_config
from tests.hostlink.formats.mavlink import boat
from tests.onboard.pty_port import PtyPort
from tests.onboard.service.harness import wait_for

STATES = list(boat.survey(lanes=1))


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def listen(monkeypatch):
    monkeypatch.setattr(vehicle_module, "SILENCE_S", 0.5)
    monkeypatch.setattr(vehicle_module, "RETRY_S", 0.05)
    with contextlib.ExitStack() as stack:

        def start(source, **keys):
            events = []
            vehicle = Vehicle(MavlinkSettings(source, **keys), events.append, MapOrigin(None))
            vehicle.start()
            stack.callback(vehicle.close)
            return vehicle, events

        yield start


def depths(events):
    return [event.values["depth"] for event in list(events) if isinstance(event, Sample) and "depth" in event.values]


def until(vehicle, cause, send=lambda: None):
    return wait_for(lambda: send() or (vehicle.status().cause == cause and vehicle.status()), vehicle.status, 20)


def test_a_tcp_link_that_drops_is_named_and_opened_again_and_nothing_is_sent(listen):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        vehicle, events = listen(f"tcp:127.0.0.1:{server.getsockname()[1]}")
        for part in (STATES[:8], STATES[8:16]):
            with server.accept()[0] as link:
                link.sendall(boat.stream(part))
                link.shutdown(socket.SHUT_WR)
                assert link.recv(1) == b""
    assert depths(events) == pytest.approx([state.depth_m for state in STATES[:16]])
    assert "unreachable" in str(vehicle.counts)


def test_a_vehicle_may_call_in_over_tcp(listen):
    _, events = listen(f"tcpin:127.0.0.1:{(port := free_port(socket.SOCK_STREAM))}")

    def call():
        with contextlib.suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)) as link:
            link.sendall(boat.stream(STATES[:2]))

    wait_for(lambda: call() or depths(events), "a depth", 20)


def test_a_udp_server_is_sent_only_a_heartbeat_that_is_no_ground_stations(listen):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(20)
        _, events = listen(f"udpout:127.0.0.1:{server.getsockname()[1]}")
        data, caller = server.recvfrom(999)
        server.sendto(boat.stream(STATES[:2]), caller)
        wait_for(lambda: depths(events), "a depth", 20)
    (said,) = boat.mavlink.MAVLink(None).parse_buffer(data)
    assert (said.get_type(), said.type) == ("HEARTBEAT", boat.mavlink.MAV_TYPE_ONBOARD_CONTROLLER)
    assert said.get_srcSystem() != 255


def test_a_udp_port_that_a_ground_station_has_is_left_to_it(listen):
    with socket.socket(type=socket.SOCK_DGRAM) as station:
        station.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        station.bind(("127.0.0.1", 0))
        assert "ground station" in until(listen(f"udp:127.0.0.1:{station.getsockname()[1]}")[0], Cause.IN_USE).fix


def test_each_fault_of_a_serial_link_is_named(listen, tmp_path):
    port = PtyPort(tmp_path / "autopilot")
    vehicle, events = listen(f"{port.path},115200")
    assert "no MAVLink" in until(vehicle, Cause.SILENT).detail
    assert "115200 baud" in until(vehicle, Cause.WRONG_BAUD, lambda: port.write(b"\x80\x00\xf8" * 9)).detail
    heartbeat = boat.packet(next(boat.messages(STATES[0])))
    assert "SRn_POSITION" in until(vehicle, Cause.WRONG_FORMAT, lambda: port.write(heartbeat)).fix
    until(vehicle, None, lambda: port.write(boat.stream(STATES[:1])))
    assert "has dropped" in until(vehicle, Cause.SILENT).detail
    assert port.read() == b""
    port.unplug()
    until(vehicle, Cause.ABSENT)
    wait_for(lambda: events[-1] == Drive(events[-1].time_s, 0.0), "the boat to be stopped", 20)


def test_messages_that_come_in_a_burst_keep_their_spacing(listen, tmp_path):
    port = PtyPort(tmp_path / "autopilot")
    began_s, (vehicle, events) = time.monotonic(), listen(str(port.path))
    until(vehicle, Cause.SILENT)
    port.write_all(boat.stream(STATES[:9]))
    wait_for(lambda: len(depths(events)) == 9, "the depths", 20)
    port.unplug()
    assert began_s < events[0].time_s < time.monotonic()
    assert events[-1].time_s - events[0].time_s == pytest.approx(2.0, abs=0.3)


@pytest.mark.parametrize("source", ["COM3", "udp:14550", "mcast:239.1.1.1:14550", "tcp:host:99999", ""])
def test_a_source_that_is_no_port_or_address_is_refused(source):
    with pytest.raises(InputError, match="mavlink: source must be a port"):
        load_config([], {"mavlink": {"source": source}})


def test_no_board_is_looked_for_beside_an_autopilot(tmp_path):
    (path := tmp_path / "boat.toml").write_text('[mavlink]\nsource = "/dev/ttyACM0"\n')
    assert load_robot_config([path]).serial.port == "none"
    path.write_text(path.read_text() + '[serial]\nport = "/dev/ttyACM0"\n')
    with pytest.raises(InputError, match="named for another device too"):
        load_robot_config([path])
