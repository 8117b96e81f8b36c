"""A camera's password is in nothing that is recorded, and an old recording's is not passed on."""

import pytest
from mcap.reader import make_reader

from fieldslap.cli import main
from hostlink.formats.common.credentials import public_url
from hostlink.model.events import Session
from hostlink.recording import records
from hostlink.recording.reader import Recording
from hostlink.recording.streams import Position, Stream
from onboard.devices.settings import CameraSettings
from tests.hostlink.link.support import CONFIG, Robot

SECRET = "hunter2"
TABLES = CONFIG | {"camera": {"source": f"http://admin:{SECRET}@camera.invalid:81/stream"}}


@pytest.mark.parametrize(
    ("source", "public"),
    [
        ("http://admin:hunter2@cam:81/stream", "http://cam:81/stream"),
        ("HTTPS://admin:hunter2@x@[::1]:81/a/b.cgi", "HTTPS://[::1]:81/a/b.cgi"),
        ("http://cam/video.cgi?user=admin&pwd=hunter2", "http://cam/video.cgi"),
        ("http://cam/cgi/user=admin&password=hunter2/video", "http://cam/cgi/"),
        ("http://admin:123/hunter2@cam/stream", "http://hidden.invalid"),
        ("http://admin:12?hunter2@cam/stream", "http://hidden.invalid"),
        ("picamera2", "picamera2"),
        ("/dev/v4l/by-id/usb-a@b=c", "/dev/v4l/by-id/usb-a@b=c"),
    ],
)
def test_a_public_url_has_no_login_and_is_still_a_valid_source(source, public):
    assert CameraSettings(public_url(source)).source == public


def test_an_address_with_no_scheme_loses_its_login_too():
    assert public_url("admin:hunter2@cam:81/stream") == "cam:81/stream"
    assert public_url("C:\\video\\a@b.mp4") == "C:\\video\\a@b.mp4"


def holds_secret(folder):
    """In any file, or in any record that the mcap library unpacks."""
    found = False
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        found |= SECRET.encode() in path.read_bytes()
        if path.suffix == ".mcap":
            with path.open("rb") as file:
                found |= any(SECRET.encode() in message.data for _, _, message in make_reader(file).iter_messages())
    return found


def record(folder):
    with Robot(folder) as robot:
        robot.record(Session(robot.time_s, TABLES))
        robot.drive(5)


def test_the_robot_records_no_password(tmp_path):
    record(tmp_path)
    sessions = [event for event in Recording(tmp_path).events() if isinstance(event, Session)]
    assert not holds_secret(tmp_path) and sessions[-1].config["camera"] == {"source": "http://camera.invalid:81/stream"}


def test_the_password_of_an_old_recording_is_not_read_served_captured_or_exported(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    with monkeypatch.context() as patch:
        patch.setattr(records, "without_credentials", lambda tables: tables)
        record(tmp_path / "robot")
    assert holds_secret(tmp_path / "robot")
    assert SECRET not in repr(list(Recording(tmp_path / "robot").events()))
    stream = Stream(tmp_path / "robot/recording", "inputs")
    batch = stream.read(Position(stream.end.session, 1), 1 << 20)
    assert "camera.invalid" in batch.config and "camera.invalid" in repr(batch.records) and SECRET not in repr(batch)
    with Robot(tmp_path / "robot", number=5) as robot:
        assert main(["capture", robot.address, "--out", str(tmp_path / "out/capture"), "--seconds", "0"]) == 0
    words = ["export", str(tmp_path / "robot"), "--out", str(tmp_path / "out/export"), "--format", "mcap", "run", "csv"]
    assert main(words) == 0
    assert not holds_secret(tmp_path / "out")
