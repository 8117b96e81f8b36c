"""Runs a camera's driver in a process of its own.

A loose ribbon or a dying webcam can block inside the driver for ever, even in its `stop()`. A thread stuck there
would hold the camera until the service restarted; a process can be killed. Encoding also stays off the loop's GIL.
"""

import contextlib
import json
import os
import select
import signal
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, BinaryIO

import msgspec

from onboard.devices.cameras import pi_camera, usb_camera
from onboard.devices.cameras.frames import FrameSource, Pacer
from onboard.devices.device import Cause, Fault
from onboard.devices.settings import CameraSettings

IMPORT_S = 60.0  # a Pi Zero reading the driver from a cold card
OPEN_S = 5.0
GRACE_S = 1.0  # lets the driver's own time-out come first, since it names the cause better
STOP_S = 0.5

_HEADER = struct.Struct("<cdI")  # kind, time, bytes that follow
_FRAME, _ALIVE, _LOCKED, _FAULT = b"F", b"A", b"L", b"X"


def frames(
    settings: CameraSettings, stopping: threading.Event, on_lock: Callable[[CameraSettings], None]
) -> FrameSource:
    """The driver's frames, until stopped or a Fault. The process never outlives this."""
    command = [sys.executable, "-P", "-m", __name__, msgspec.json.encode(settings).decode()]
    paths = os.pathsep.join(path or os.curdir for path in sys.path)
    environment = {"LIBCAMERA_LOG_LEVELS": "*:ERROR", **os.environ, "PYTHONPATH": paths}
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, env=environment)
    assert process.stdin is not None and process.stdout is not None
    timeouts_s = iter((IMPORT_S, OPEN_S + settings.frame_timeout_s))
    try:
        while True:
            deadline_s = time.monotonic() + next(timeouts_s, settings.frame_timeout_s + GRACE_S)
            kind, time_s, size = _HEADER.unpack(_read(process.stdout, _HEADER.size, deadline_s, stopping))
            payload = _read(process.stdout, size, time.monotonic() + settings.timeout + GRACE_S, stopping)
            if kind == _FAULT:
                cause, detail, fix = json.loads(payload)
                raise Fault(Cause(cause), detail, fix)
            if kind == _LOCKED:
                on_lock(msgspec.json.decode(payload, type=CameraSettings))
            if kind == _FRAME and time.monotonic() - time_s < settings.frame_timeout_s:  # else it sat in the pipe
                yield time_s, payload
    except InterruptedError:
        return
    except TimeoutError as error:
        raise Fault(Cause.HUNG, f"{settings.source} hung in its driver", "Reseat the camera's cable") from error
    except EOFError as error:
        raise Fault(Cause.FAILED, f"the driver of {settings.source} crashed", "See the lines before this") from error
    finally:
        process.stdin.close()
        process.stdout.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(STOP_S)
        process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # stuck in the kernel; reaped when it gets out
            process.wait(STOP_S)


def _read(pipe: IO[bytes], size: int, deadline_s: float, stopping: threading.Event) -> bytes:
    data = bytearray()
    while len(data) < size:
        if stopping.is_set():
            raise InterruptedError
        if select.select([pipe], [], [], 0.1)[0]:
            if not (more := pipe.read(size - len(data))):
                raise EOFError
            data += more
        elif time.monotonic() > deadline_s:
            raise TimeoutError
    return bytes(data)


def _send(pipe: BinaryIO, kind: bytes, time_s: float = 0.0, payload: bytes = b"") -> None:
    pipe.write(_HEADER.pack(kind, time_s, len(payload)) + payload)
    pipe.flush()


def _drive(settings: CameraSettings, pipe: BinaryIO) -> None:
    driver = pi_camera if settings.source == "picamera2" else usb_camera
    pacer = Pacer(settings.rate)

    def on_lock(locked: CameraSettings) -> None:
        _send(pipe, _LOCKED, payload=msgspec.json.encode(locked))

    with contextlib.ExitStack() as cleanup:  # runs after a fault is reported, since stopping the camera may hang
        try:
            library = driver.load()
            _send(pipe, _ALIVE)
            for time_s, encode in driver.exposures(library, settings, cleanup, on_lock):
                if encode is not None and pacer.take(time_s):
                    _send(pipe, _FRAME, time_s, encode())
                else:
                    _send(pipe, _ALIVE)
        except BrokenPipeError:
            raise
        except Exception as error:
            fault = error if isinstance(error, Fault) else Fault(Cause.FAILED, f"{settings.source} failed: {error!r}")
            status = fault.status
            _send(pipe, _FAULT, payload=json.dumps([status.cause, status.detail, status.fix]).encode())


def _exit_with_parent() -> None:
    """Standard input closes when the service ends, even by `kill -9`. A hung driver must not keep the camera."""
    os.read(0, 1)
    time.sleep(STOP_S)
    os._exit(0)


def _main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # Ctrl-C and systemd signal the whole group; the service ends this
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a driver that prints must not write among the frames
    with contextlib.suppress(BrokenPipeError), pipe:
        _drive(msgspec.json.decode(sys.argv[1], type=CameraSettings), pipe)


if __name__ == "__main__":
    _main()
