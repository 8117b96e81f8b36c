"""A running robot's camera password reaches the camera, and nothing else."""

import base64
import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from fieldslap.cli import main
from hostlink.recording.reader import Recording
from onboard.runtime.named_arrays import unpack
from onboard.saved_map.file import MAP_NAME, MAX_MAP_BYTES
from onboard.service.checkpoints.file import decode
from tests.hostlink.recording.test_credentials import SECRET, holds_secret
from tests.onboard.service.harness import CirclingBoard, Service, pose_in, robot_tables, wait_for


@contextlib.contextmanager
def refusing_camera(logins):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            logins.append((base64.b64decode(self.headers["Authorization"].split()[1]).decode(), self.path))
            self.send_error(401)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_it_is_in_no_log_console_doctor_capture_checkpoint_or_map(tmp_path, capfd):
    logins = []
    with refusing_camera(logins) as address, contextlib.closing(CirclingBoard(tmp_path / "board")) as board:
        tables = robot_tables(tmp_path, camera={"source": f"http://admin:{SECRET}@{address}/stream?pwd={SECRET}"})
        with Service(tmp_path, tables) as service:
            service.wait_ready()
            board.speed_m_s = 1.0
            wait_for(lambda: (pose := pose_in(service.ask("pose"))) and pose[1] > 0.5, "a drive")
            wait_for(lambda: f"http://{address}/stream refused the login" in service.ask("status"), "the fault")
            said = service.ask("status", "errors")
            main(["doctor", "--config", str(service.config)])
            assert main(["capture", service.endpoint, "--out", str(tmp_path / "capture"), "--seconds", "0"]) == 0
            assert service.stop() == 0
    assert logins[0] == (f"admin:{SECRET}", f"/stream?pwd={SECRET}")
    assert SECRET not in "".join([said, service.log, *service.notices, *capfd.readouterr()])
    assert not holds_secret(service.state_dir) and not holds_secret(tmp_path / "capture")
    assert Recording(tmp_path / "capture").last_config()["camera"]["source"] == f"http://{address}/stream"
    arrays = [*unpack((service.state_dir / MAP_NAME).read_bytes()[12:], MAX_MAP_BYTES).values()]
    arrays += decode(max(service.state_dir.glob("checkpoints/*.ckpt")).read_bytes()).arrays.values()
    assert not any(SECRET.encode() in array.tobytes() for array in arrays)
