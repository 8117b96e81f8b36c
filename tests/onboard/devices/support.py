"""What the device tests share."""

import contextlib
import threading
import time

DEADLINE_S = 40.0


def wait_until(condition, what=lambda: ""):
    """Return the condition's first true value."""
    deadline_s = time.monotonic() + DEADLINE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"never happened: {what()}"
        time.sleep(0.005)
    return value


def wait_for_cause(device, cause):
    """Return the first status with this cause; None waits until the device is well."""
    return wait_until(lambda: (status := device.status()).cause == cause and status, device.status)


@contextlib.contextmanager
def running(device):
    device.start()
    try:
        yield device
    finally:
        device.close()


@contextlib.contextmanager
def repeating(action, period_s):
    """Call `action` again and again on a thread."""
    done = threading.Event()

    def loop():
        while not done.wait(period_s):
            action()

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
