"""The demo's drive: a live rig, `fieldslap run` reading it, and `capture`'s download recording that."""

import contextlib
import importlib
import math
import shlex
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hostlink.formats.results.files import RESULT_FILES, read_summary
from hostlink.formats.results.output_kinds import unlisted_result, written_with
from hostlink.formats.results.outputs import Output, files_in
from hostlink.formats.tables import TableWriter
from hostlink.link.host.capture import write_results
from hostlink.link.host.connection import Connection
from hostlink.link.host.download import Download
from hostlink.model.errors import InputError, RunError, printable
from hostlink.model.estimates import Estimate, MapSummary
from hostlink.model.health import HealthReport, fitting_fields
from hostlink.recording.reader import Recording
from hostlink.recording.records import MapRecord
from hostlink.recording.streams import FOLDER_NAME
from onboard.field.settings import ChannelSettings
from onboard.localisation.settings import MotionSettings
from onboard.sim.closure_watch import ClosureWatch, Unrepaired
from onboard.sim.rig import LiveRig
from onboard.sim.robot_process import RobotProcess
from onboard.sim.room import FIELDS, MAGNETOMETER, Room
from onboard.sim.simulation import Scenario, Simulation

TITLE = "fieldslap demo"
PICTURE_FILE, TRUTH_FILE = "demo.png", "truth.csv"
TRUTH_COLUMNS = ("t", "x", "y", "heading")
POLL_S = 0.1
PATIENCE_S = 120.0  # for a step that an idle computer takes at once
SLOW_START_S = 6.0
PLAIN_STATUS_S = 5.0  # between status lines, when they go to a file


def demo_scenario(seconds: float, seed: int) -> Scenario:
    """A quick robot on a slippery floor, so that a short drive holds several laps and a drift worth correcting.

    It reports encoder counts: being cumulative, they lose no motion when a busy computer delays or drops lines.
    """
    return Scenario(
        seed=seed,
        duration_s=seconds,
        size_m=(3.3, 2.2),
        route="weave",
        speed_m_s=0.8,
        motion=MotionSettings(position_noise=0.03, heading_noise=0.03, speed_scale_sigma=0.04, turn_bias_sigma=0.02),
        state_motion=False,
        fields=tuple(spec.with_unit() for spec in (*FIELDS, *MAGNETOMETER)),
        hard_iron=12 - 9j,
        odometry="ticks",
        command_period_s=0.03,
        sample_period_s=0.03,
        frames=True,
        frame_period_s=0.125,
        feature_guess=ChannelSettings(length=0.35, sigma=0.25, noise=0.06),  # rougher than the default hypotheses reach
    )


def run_demo(out_dir: Path, seconds: float, seed: int) -> None:
    output = Output(out_dir, "demo", recognise=lambda: _unlisted_demo(out_dir))
    simulation = Simulation(demo_scenario(seconds, seed))
    with _signals_interrupt(), output.staged(_files_to_replace(out_dir)) as stage:
        with contextlib.ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fieldslap-demo-")))
            rig = stack.enter_context(LiveRig(simulation, scratch))
            robot = stack.enter_context(_start_robot(rig, scratch))
            address = _wait_for_robot(robot)
            rig.switch_on()  # only now, or a long compile would fill the recording with a parked robot
            with _capturing(address, stage, robot) as download:
                before = _drive(rig, robot, download)
            robot.stop()
            summary, field = _write_results(download, rig, before)
        output.check(_files_to_replace(out_dir))
    print("\n".join(["", *_result_lines(summary, field, simulation.room), "", *_next_steps(out_dir)]))


def _files_to_replace(out_dir: Path) -> list[str]:
    """The demo replaces a whole recording, where `capture` would add to it, so it must never meet a real one."""
    return [*files_in(out_dir, FOLDER_NAME), *RESULT_FILES, PICTURE_FILE, TRUTH_FILE]


def _unlisted_demo(out_dir: Path) -> list[str]:
    """A `capture` into a demo's folder changes the title, and one that was killed leaves newer recording files."""
    summary = out_dir / "summary.json"
    with contextlib.suppress(InputError):
        if read_summary(summary).get("title") == TITLE:
            names = [summary.name, PICTURE_FILE, TRUTH_FILE, *files_in(out_dir, FOLDER_NAME), *unlisted_result(out_dir)]
            return [name for name in names if (out_dir / name).is_file() and written_with(out_dir / name, summary)]
    return []


@contextlib.contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Take SIGTERM and a closed terminal as Ctrl-C, so that they too leave no scratch files."""
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        yield


def _start_robot(rig: LiveRig, scratch: Path) -> RobotProcess:
    tables = {**rig.tables(), "link": {"listen": "127.0.0.1:0"}, "state": {"dir": str(scratch / "state")}}
    tables["area"] = {"spacing": rig.simulation.scenario.spacing_m}
    (scratch / "robot.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    scenario = rig.simulation.scenario
    _say(f"A simulated robot with slipping wheels maps a {scenario.size_m[0]:g} x {scenario.size_m[1]:g} m room.")
    _say("  Its board prints encoder counts, temperature, light and a magnetometer on a pseudo-terminal.")
    _say("  It is not told the room's size, how good its wheels are, its magnetometer's offset or its mirror's sense.")
    _say(f"  Its mirror camera streams to {rig.camera.url}.")
    _say("Starting `fieldslap run` on them.")
    return RobotProcess(scratch / "robot.toml", scratch / "robot.log")


def _wait_for_robot(robot: RobotProcess) -> str:
    importlib.import_module("onboard.sim.demo_picture")  # matplotlib loads while there is nothing else to do
    slow_s = time.monotonic() + SLOW_START_S
    while not (robot.is_ready() and (address := robot.address())):
        robot.check()
        if time.monotonic() > slow_s:
            slow_s = math.inf
            _say("  A first start compiles the kernels, which can take a few minutes. Later starts are quick.")
        time.sleep(POLL_S)
    return address


@contextlib.contextmanager
def _capturing(address: str, out_dir: Path, robot: RobotProcess) -> Iterator[Download]:
    """Record the robot during the block, and then fetch the rest."""
    download = Download(Connection(address), out_dir, True, PATIENCE_S)
    thread = threading.Thread(target=download.run, name="capture", daemon=True)
    thread.start()
    try:
        yield download
        download.stop = True
        while thread.is_alive():
            robot.check()
            thread.join(POLL_S)
    finally:
        download.stop_now = True
        thread.join()
        download.release()
    if download.failure:
        raise download.failure


def _drive(rig: LiveRig, robot: RobotProcess, download: Download) -> Unrepaired | None:
    """Set off once the host hears the robot, and return once it has heard of the drive's end."""
    watch = ClosureWatch()

    def wait_for_pose(after_s: float, on_pose: Callable[[Estimate], None] = lambda _: None) -> None:
        heard, heard_s = None, time.monotonic()
        while heard is None or heard.time_s < after_s:
            robot.check()
            if download.failure:
                raise download.failure
            if (pose := download.state.pose) is not heard and pose is not None:
                heard, heard_s = pose, time.monotonic()
                on_pose(pose)
                watch.take(pose, download.state.map)
            elif time.monotonic() - heard_s > PATIENCE_S:
                raise RunError(f"the simulated robot sent no pose for {PATIENCE_S:g} s")
            time.sleep(POLL_S)

    duration_s = rig.simulation.scenario.duration_s
    wait_for_pose(time.monotonic())
    _say(f"Driving for {duration_s:g} s. To see it live, run this in another terminal:")
    _say(f"  {_command()} watch {download.connection.address} --open")
    rig.drive()
    with _status_line(rig) as show, contextlib.suppress(KeyboardInterrupt):
        wait_for_pose(rig.started_s + duration_s, show)
    _say("Writing the report.")
    return watch.before


@contextlib.contextmanager
def _status_line(rig: LiveRig) -> Iterator[Callable[[Estimate], None]]:
    on_terminal = sys.stdout.isatty()
    due_s = 0.0 if on_terminal else PLAIN_STATUS_S

    def show(pose: Estimate) -> None:
        nonlocal due_s
        elapsed_s = pose.time_s - rig.started_s
        if elapsed_s < due_s:
            return
        true_m = rig.simulation.robot.pose_at(elapsed_s)[:2]
        error_m = math.dist(true_m, (pose.x_m, pose.y_m))
        reckoned_m = math.dist(true_m, (pose.reckoned_x_m, pose.reckoned_y_m))
        line = f"{elapsed_s:4.0f} s  off by {error_m:.2f} m, dead reckoning by {reckoned_m:.2f} m  ({pose.state})"
        if on_terminal:
            print(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", flush=True)
        else:
            due_s += PLAIN_STATUS_S
            _say(line)

    try:
        yield show
    finally:
        if on_terminal:
            print("\r\x1b[K", end="", flush=True)


def _write_results(
    download: Download, rig: LiveRig, before: Unrepaired | None
) -> tuple[dict[str, Any], MapSummary | None]:
    from onboard.sim.demo_picture import draw_demo

    rows = rig.simulation.truth()
    rows[:, 0] += rig.started_s
    rows = rows[rows[:, 0] <= time.monotonic()]  # the drive may have been ended early
    with TableWriter(download.out_dir / TRUTH_FILE, TRUTH_COLUMNS) as table:
        for row in rows.tolist():
            table.write(row)
    summary = write_results(download, title=TITLE, truth=dict(zip(TRUTH_COLUMNS, rows.T, strict=True)))
    recording = Recording(download.out_dir)
    poses = [pose for pose in recording.estimates() if rows[0, 0] <= pose.time_s <= rows[-1, 0]]
    if not poses:
        raise RunError("the drive was stopped before it began")
    record = recording.newest(MapRecord)
    field = record.summary() if record else None
    (download.out_dir / PICTURE_FILE).write_bytes(draw_demo(rig.simulation, rig.started_s, poses, field, before))
    return summary, field


def _result_lines(summary: dict[str, Any], field: MapSummary | None, room: Room) -> Iterator[str]:
    errors = summary["errors"]
    if verdict := fitting_fields(summary, HealthReport).judged():
        yield printable(f"The estimator's verdict on itself: {verdict}")
    yield f"Position error against the simulation's truth, over {summary['distance_m']:.0f} m of driving:"
    yield f"  with the map    {errors['rmse_m']:.3f} m RMSE, {errors['inside_95']:.0%} inside the 95% ellipse"
    yield f"  dead reckoning  {errors['dead_reckoning_rmse_m']:.3f} m RMSE"
    if field is not None and (known := [spec.name for spec in room.fields if spec.name in field.channels]):
        yield "Map error, over the mapped floor:"
        sites_m = np.stack(np.meshgrid(field.x_m, field.y_m), axis=-1)
        floor = ((sites_m >= 0) & (sites_m <= room.size_m)).all(axis=2)
        for name in known:
            mapped = floor & np.isfinite(field.mean[index := field.channels.index(name)])
            truth = room.field(name, sites_m[mapped])
            error = field.mean[index][mapped] - truth
            yield (
                f"  {name:14}  {math.sqrt(np.mean(error**2)):.3g} RMSE where the field's own spread is "
                f"{truth.std():.3g}, {np.mean(np.abs(error) <= 2 * field.sd[index][mapped]):.0%} within 2 sd"
            )
    for warning in summary["warnings"]:
        yield printable(f"Warning: {warning}")


def _next_steps(out_dir: Path) -> Iterator[str]:
    yield printable(f"Report:     {out_dir / 'report.html'}")
    yield printable(f"Picture:    {out_dir / PICTURE_FILE}")
    yield printable(f"Play back:  {_command()} watch {shlex.quote(str(out_dir))} --open")


def _command() -> str:
    """How the user can call fieldslap: `make demo` runs it from an environment that is not on their PATH."""
    script = Path(sys.executable).with_name("fieldslap")
    if (on_path := shutil.which("fieldslap")) and not (script.exists() and not script.samefile(on_path)):
        return "fieldslap"
    if not script.exists():
        return shlex.join([sys.executable, "-m", "fieldslap"])
    return shlex.quote(str(script.relative_to(Path.cwd()) if Path.cwd() in script.parent.parents else script))


def _say(line: str) -> None:
    print(line, flush=True)
