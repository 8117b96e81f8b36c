"""`fieldslap capture`: record robots on a host, and write a result folder for each."""

import argparse
import contextlib
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hostlink.cleanup import on_stop_signals
from hostlink.formats.results.files import RESULT_FILES
from hostlink.formats.results.output_kinds import result_output
from hostlink.link.host.connection import Connection
from hostlink.link.host.download import Download
from hostlink.link.host.status import StatusLine
from hostlink.link.protocol.settings import Address
from hostlink.model.errors import InputError, RunError, printable
from hostlink.model.health import HealthReport, fitting_fields
from hostlink.recording.reader import Recording
from hostlink.recording.records import HealthRecord, MapRecord
from hostlink.report.results import ResultWriter
from hostlink.report.track import Truth

MAX_ROBOTS = 64  # each takes a dozen of the 1,024 files that a process may usually open
DEFAULT_WAIT_S = 30.0
_MAX_SHOWN_GAPS = 10

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("robots", nargs="+", metavar="HOST:PORT", help="where each robot listens")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="an earlier capture here is resumed")
    parser.add_argument("--seconds", type=float, metavar="N", help="stop after this long, instead of at Ctrl-C")
    parser.add_argument(
        "--no-inputs",
        action="store_true",
        help="leave the raw inputs and frames on the robot, for a slow radio; `replay` then has nothing to read",
    )
    parser.add_argument(
        "--wait",
        type=float,
        default=DEFAULT_WAIT_S,
        metavar="N",
        help="at the end, give up after this long with nothing arriving (default %(default)g)",
    )


def main(args: argparse.Namespace) -> int:
    for flag, value in (("--seconds", args.seconds), ("--wait", args.wait)):
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{flag} must be a number of seconds, not {value}")
    with contextlib.ExitStack() as stack:
        downloads = []
        for connection, out_dir in _plan(args.robots, args.out):
            result_output(out_dir).check(RESULT_FILES)  # now, and not after an hour's recording
            downloads.append(Download(connection, out_dir, not args.no_inputs, args.wait))
            stack.callback(downloads[-1].release)
        with on_stop_signals(_stop_handler(downloads)):
            _record(downloads, args.seconds)
            errors = [error for download in downloads if (error := _finish(download))]
    for error in errors[:-1]:
        logger.error("%s", error)
    if errors:
        raise errors[-1]
    return 0


def write_results(download: Download, title: str | None = None, truth: Truth | None = None) -> dict[str, Any]:
    """The result folder is made from the recording alone, so it is the same however often the capture was resumed."""
    recording = Recording(download.out_dir)
    with ResultWriter(download.out_dir, title or f"Capture of {download.connection.address}") as writer:
        for pose, step_s in recording.poses():
            writer.add(pose, step_s)
        recording.check("inputs")
        last_map, last_health = recording.newest(MapRecord), recording.newest(HealthRecord)
        health = fitting_fields(last_health.health if last_health else {}, HealthReport)
        warnings = [f"{name}: {device.detail}" for name, device in health.devices.items() if not device.ok]
        warnings += [*health.warnings, *map(str, recording.gaps[:_MAX_SHOWN_GAPS])]
        if not download.complete:
            warnings.append("the robot may hold more; to fetch it, capture again into this folder")
        if last_map and not last_map.exact:
            warnings.append("the map is the link's quantised copy, since the robot did not send the exact one")
        link = {
            "robot": str(download.connection.address),
            "complete": download.complete,
            "exact_map": bool(last_map and last_map.exact),
            "raw_inputs": recording.has_inputs,
            "received_bytes": download.connection.received_bytes,
            "gaps": recording.gaps,
        }
        counts = Counter(health.counts) + recording.counts + download.counts + download.connection.counts
        extra: dict[str, Any] = {"link": link, "units": health.units}
        if verdict := health.judged():
            extra |= verdict.tables()
        if degrees := recording.origin_degrees() or health.origin:
            extra["origin"] = {"lon": degrees[0], "lat": degrees[1]}
        return writer.finish(last_map.summary() if last_map else None, counts, warnings, extra, truth)


def _plan(robots: Sequence[str], out_dir: Path) -> list[tuple[Connection, Path]]:
    addresses = [Address.parse(robot) for robot in robots]
    if len(addresses) > MAX_ROBOTS:
        raise InputError(f"{len(addresses)} robots are past the limit of {MAX_ROBOTS} for one capture; start several")
    if twice := [address for address, count in Counter(addresses).items() if count > 1]:
        raise InputError(f"{twice[0]} is named twice")
    return [(Connection(str(each)), out_dir / each.file_name if len(robots) > 1 else out_dir) for each in addresses]


def _stop_handler(downloads: list[Download]) -> Callable[..., None]:
    """The first Ctrl-C fetches the rest, the second does without it, and only the third leaves the files unfinished."""
    presses = 0

    def stop(*_: object) -> None:
        nonlocal presses
        presses += 1
        if presses > 2:
            raise KeyboardInterrupt
        for download in downloads:
            download.stop, download.stop_now = True, presses > 1

    return stop


def _record(downloads: list[Download], seconds: float | None) -> None:
    threads = [threading.Thread(target=download.run, daemon=True) for download in downloads]
    stop_s = math.inf if seconds is None else time.monotonic() + seconds
    for thread in threads:
        thread.start()
    with StatusLine(downloads) as status:
        while running := [thread for thread in threads if thread.is_alive()]:
            if time.monotonic() >= stop_s:
                stop_s = math.inf
                for download in downloads:
                    download.stop = True
            status.update()
            running[0].join(min(0.25, max(stop_s - time.monotonic(), 0)))


def _finish(download: Download) -> Exception | None:
    """Write what there is, and return what went wrong."""
    connection = download.connection
    if not download.is_empty:
        try:
            summary = write_results(download)
        except (InputError, OSError) as error:
            return download.failure or error
        for warning in summary["warnings"]:
            logger.warning("%s: %s", connection.address, warning)
        outcome = f"{summary['poses']:,} poses" + (f", verdict {summary['verdict']}" if "verdict" in summary else "")
        print(printable(f"{connection.address}: {outcome}; see {download.out_dir / 'report.html'}"))
    if download.failure:
        return download.failure
    if connection.refusal:
        return InputError(f"{connection.address}: {connection.refusal}")
    if connection.heard_s is None:
        return RunError(f"{connection.address}: {connection.problem}")
    if download.is_empty:
        return RunError(f"{connection.address}: the robot has recorded nothing yet")
    if not download.complete:
        cause = "stopped early" if download.stop_now else connection.problem or "nothing more arrived within --wait"
        return RunError(f"{connection.address}: the capture is unfinished: {cause}; run it again to fetch the rest")
    return None
