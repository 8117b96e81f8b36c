"""CURVE and `fieldslap pair`. `pairing = "always"` stands in for an address that is not loopback."""

import contextlib
import io
import stat
import sys
import time

import msgpack
import pytest
import zmq

from fieldslap.cli import main
from hostlink.formats.common.settings import SYSTEM_CONFIG, SYSTEM_STATE_DIR
from hostlink.link import pair as pair_module
from hostlink.link.host.client import RobotClient
from hostlink.link.host.connection import Connection
from hostlink.link.protocol.keys import RobotKeys, load_pairing
from hostlink.link.protocol.messages import FRAMING_BYTES
from hostlink.link.protocol.settings import Address, LinkSettings
from hostlink.link.robot.connection_limiter import NOT_PAIRED
from onboard.runtime.service_settings import StateSettings
from tests.hostlink.link.support import Relay, Robot, pair, smooth_map, wait_for


@pytest.fixture
def robot(tmp_path):
    (tmp_path / "robot.toml").write_text(f"[state]\ndir = '{tmp_path / 'state'}'")
    with Robot(tmp_path / "state", pairing="always") as robot:
        robot.drive(3)
        robot.link.publish_map(smooth_map(channels=("private_channel",)))
        yield robot


@pytest.fixture
def run_pair(tmp_path, capsys, monkeypatch):
    def run(*words, typed=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed)))
        config = ["--config", str(tmp_path / "robot.toml")] if words[0] in ("add", "list", "revoke") else []
        code = main(["pair", *words, *config])
        return code, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("listen", "needed"),
    [("127.0.0.1:1", False), ("localhost", False), ("[::1]:1", False), ("0.0.0.0:1", True), ("*:1", True),
     ("[::]:1", True), ("192.168.1.5:1", True), ("127.0.0.1.example:1", True)],
)  # fmt: skip
def test_only_loopback_goes_without_pairing(listen, needed):
    assert LinkSettings(listen=listen).needs_pairing == needed


def test_pairing_is_one_step_on_each_side_and_revoking_shuts_a_connected_host_out(robot, run_pair, tmp_path, caplog):
    _, code = run_pair("add", "laptop")
    assert run_pair("join", robot.address, typed=code.encode()) == (0, f"Paired with {robot.address}.\n")
    _, listing = run_pair("list")
    assert "laptop" in listing and robot.address in listing
    with RobotClient(robot.address) as client:
        wait_for(lambda: client.state.pose)
        assert run_pair("revoke", "laptop")[0] == 0
        wait_for(lambda: "revoked" in client.problem)
        robot.drive(1)
        wait_for(lambda: robot.link.counts[NOT_PAIRED])
        assert client.state.pose.x_m == 2 and not client.connected
    files = list(tmp_path.rglob("*.key"))
    assert len(files) == 2 and {stat.S_IMODE(each.stat().st_mode) for each in files} == {0o600}
    assert {stat.S_IMODE(each.parent.stat().st_mode) for each in files} == {0o700}
    secrets = [code.strip().encode(), load_pairing(Address.parse(robot.address)).host_secret]
    logged = caplog.text.encode() + listing.encode()
    assert not any(secret in logged for secret in [*secrets, RobotKeys(tmp_path / "state").secret()])
    assert run_pair("forget", robot.address)[0] == 0 and run_pair("forget", robot.address)[0] == 2


def test_a_host_that_is_refused_before_it_can_subscribe_is_told_why(robot, tmp_path, monkeypatch):
    pair(tmp_path / "state", robot.address)
    keys = RobotKeys(tmp_path / "state")
    keys.revoke_host(*keys.hosts().values())
    connect = zmq.Socket.connect

    def connect_and_stall(dealer, endpoint):
        """As on a busy host, whose thread runs again only once ZeroMQ has given the connection up."""
        connect(dealer, endpoint)
        if dealer.type == zmq.DEALER:
            wait_for(lambda: not dealer.poll(0, zmq.POLLOUT))

    monkeypatch.setattr(zmq.Socket, "connect", connect_and_stall)
    with contextlib.closing(Connection(robot.address)) as connection:
        wait_for(lambda: connection.receive(0.05) or connection.refusal)
    assert "does not know this host, or has revoked its pairing" in connection.problem


def test_the_wire_shows_nothing_and_costs_no_more_framing_than_the_budget_counts(robot, tmp_path):
    with Relay(robot.address, keep=True) as relay:
        pair(tmp_path / "state", relay.address)
        connection, replies = Connection(relay.address), []
        wait_for(lambda: replies.extend(connection.receive(0.05)) or len(replies) >= 5)
        robot.link.close()
        wait_for(lambda: replies.extend(connection.receive(0.05)) or not connection.hello)
        connection.close()
    handshake_bytes = 64 + 170 + 70  # the greeting, WELCOME and READY
    assert connection.received_bytes < relay.to_host - handshake_bytes
    assert relay.to_host <= handshake_bytes + connection.received_bytes + FRAMING_BYTES * len(replies)
    assert b"private_channel" not in relay.seen and b"poses" not in relay.seen


@pytest.mark.parametrize("keys", ["none", "its own"])
def test_an_unpaired_peer_reads_nothing_and_changes_nothing(robot, tmp_path, keys):
    with zmq.Context.instance().socket(zmq.DEALER) as dealer, dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as ends:
        dealer.linger = 0
        if keys == "its own":
            dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
            dealer.curve_serverkey = zmq.curve_public(RobotKeys(tmp_path / "state").secret())
        dealer.connect(f"tcp://{robot.address}")
        dealer.send(msgpack.packb(["subscribe", 1]))
        dealer.send(msgpack.packb(["fix", time.monotonic(), 1.0, 1.0, 0.1]))
        hung_up = ends.poll(60_000)
        dealer.disable_monitor()
        assert hung_up and not dealer.poll(300)
    # A peer with no keys may see that the robot wants them and hang up first, so that the robot never learns why.
    wait_for(lambda: keys == "none" or robot.link.counts[NOT_PAIRED])
    assert not robot.link.take_fixes() and robot.link.host_count == 0 and set(robot.link.counts) <= {NOT_PAIRED}


@pytest.mark.parametrize("fault", ["never paired", "revoked", "another robot's code"])
def test_capture_names_pairing_as_the_cause(robot, tmp_path, capsys, fault):
    if fault != "never paired":
        pair(tmp_path / ("state" if fault == "revoked" else "other"), robot.address)
    if fault == "revoked":
        RobotKeys(tmp_path / "state").revoke_host("laptop")
    assert main(["capture", robot.address, "--out", str(tmp_path / "out"), "--seconds", "60"]) == 2
    assert "`fieldslap pair add NAME`" in capsys.readouterr().err.splitlines()[-1] and not (tmp_path / "out").exists()


def test_a_host_does_not_even_try_a_distant_robot_without_a_pairing(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(Connection, "_open")
    assert main(["capture", "robot.invalid:7707", "--out", str(tmp_path / "out")]) == 2
    assert "this host is not paired" in capsys.readouterr().err


@pytest.mark.parametrize("saved", ["utf-16", "utf-8-sig", "wrapped"])
def test_a_code_is_read_however_it_was_saved(robot, run_pair, saved):
    code = run_pair("add", "laptop")[1]
    typed = f" {code[:40].upper()}\r\n{code[40:]}".encode() if saved == "wrapped" else code.encode(saved)
    assert run_pair("join", robot.address, typed=typed)[0] == 0


def test_a_cut_or_wrong_code_is_refused_and_the_working_pairing_stays(robot, run_pair, tmp_path):
    pair(tmp_path / "state", robot.address)
    before, other = load_pairing(Address.parse(robot.address)), RobotKeys(tmp_path / "other").add_host("laptop")
    for typed, cause in (("", "not a pairing code"), (other[:-4], "cut or mistyped"), (other, "not this robot's")):
        code, text = run_pair("join", robot.address, typed=typed.encode())
        assert code == 2 and cause in text and other[20:50] not in text
    assert load_pairing(Address.parse(robot.address)) == before


def test_a_code_that_could_not_be_tried_is_kept_but_replaces_no_other(robot, run_pair, tmp_path):
    codes = [RobotKeys(tmp_path / name).add_host("laptop").encode() for name in ("state", "other")]
    with Relay(None) as off:
        assert run_pair("join", off.address, typed=codes[0])[0] == 0
        before = load_pairing(Address.parse(off.address))
        code, text = run_pair("join", off.address, typed=codes[1])
    assert code == 1 and "the earlier one stays" in text and load_pairing(Address.parse(off.address)) == before
    assert "The earlier code for laptop no longer works" in run_pair("add", "laptop")[1]


def test_a_name_cannot_leave_the_key_folder_and_a_damaged_key_is_not_shown(robot, run_pair, tmp_path):
    assert run_pair("add", "../robot")[0] == run_pair("revoke", "../robot")[0] == run_pair("revoke", "nobody")[0] == 2
    (tmp_path / "state/keys/robot.key").write_text('{"version": 1, "secret": "half-a-secret"}')
    code, text = run_pair("add", "laptop")
    assert code == 2 and "robot.key: the key file is damaged" in text and "half-a-secret" not in text


def test_a_config_with_no_state_folder_keeps_its_keys_in_the_users(run_pair, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (tmp_path / "robot.toml").touch()
    assert run_pair("add", "laptop")[0] == 0
    assert list(RobotKeys(StateSettings().folder(tmp_path / "robot.toml")).hosts().values()) == ["laptop"]


def test_pair_looks_where_the_service_is_installed():
    assert (pair_module.SYSTEM_CONFIG, pair_module.SYSTEM_STATE_DIR) == (SYSTEM_CONFIG, SYSTEM_STATE_DIR)
