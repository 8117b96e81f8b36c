"""The check of `[mavlink]`: what the autopilot sends, and whether that is enough to map."""

import time
from collections import Counter
from collections.abc import Iterator

from hostlink.formats.gps.fixes import MapOrigin
from hostlink.model.errors import InputError
from hostlink.model.events import Drive, Event, Sample
from onboard.config import Config
from onboard.devices.device import Cause
from onboard.service.robot_config import vehicle_of
from onboard.service.setup.checks.results import CheckResult, failure, ok, warning

LISTEN_S = 3.5  # by when a silence has been named

_OPENED = (None, Cause.STARTING)


def checks(config: Config, heard: list[str]) -> Iterator[CheckResult]:
    """Adds a table of the messages and their rates to `heard`."""
    from onboard.devices.mavlink.vehicle import STREAMS_FIX

    kinds, latest = Counter[type](), dict[str, float]()

    def note(event: Event) -> None:
        kinds[type(event)] += 1
        latest.update(event.values if isinstance(event, Sample) else {})

    try:
        vehicle = vehicle_of(config, note, MapOrigin(config.map_area.origin))
    except InputError as error:
        detail, _, fix = str(error).partition(": ")
        yield failure(detail, fix)
        return
    assert vehicle is not None
    began_s = time.monotonic()
    vehicle.start()
    while time.monotonic() < began_s + LISTEN_S and vehicle.status().cause in _OPENED:
        time.sleep(0.05)
    status, listened_s = vehicle.status(), time.monotonic() - began_s
    vehicle.close()
    if status.ok:
        yield ok(status.detail)
    else:
        yield (warning if status.cause == Cause.NO_FIX else failure)(status.detail, status.fix)
    yield from (warning(each, "") for each in vehicle.warnings)
    if status.cause in (None, Cause.NO_FIX):
        if not latest:
            fix = f"For depth, set RNGFND1_ORIENT = 25 and put the sounder in water. {STREAMS_FIX}"
            yield warning("it sends no depth, magnetic field or named value to map", fix)
        if not kinds[Drive]:
            yield warning("it sends no velocity or wheel distances, so only fixes tell of its motion", STREAMS_FIX)
    if messages := vehicle.telemetry.heard:
        heard.append(f"{'message':<28}{'a second':>9}")
        for name, count in sorted(messages.items(), key=lambda each: (not vehicle.telemetry.uses(each[0]), each[0])):
            heard.append(f"{name:<28}{count / listened_s:>9.1f}{'  used' * vehicle.telemetry.uses(name)}")
        heard += [f"channel {name} reads {value:.6g}" for name, value in latest.items()]
