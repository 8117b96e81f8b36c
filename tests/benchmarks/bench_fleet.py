"""One `fieldslap capture` of 50 robots over CURVE: is anything lost, and what does each robot cost the host?

Each is the real link and ring, fed with 5 Hz poses, their inputs, and a 31 x 31 map that changes everywhere.
"""

import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from hostlink.link.protocol.settings import Address
from hostlink.recording.reader import Recording
from tests.hostlink.link.support import held_poses, pair, read_csv, wait_for
from tests.support import FIELDSLAP, ROOT

ROBOTS, SECONDS = 50, 20


class Usage(NamedTuple):
    time_s: float
    cpu_s: float
    memory_bytes: int

    @classmethod
    def of(cls, process):
        fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
        cpu_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return cls(time.monotonic(), cpu_s, int(fields[21]) * resource.getpagesize())


def lost(out_dir, state_dir, made):
    poses = [int(float(row["x"])) for row in read_csv(out_dir / "poses.csv")]
    whole = poses == list(range(made)) and list(Recording(out_dir).events()) == list(Recording(state_dir).events())
    return not (whole and json.loads((out_dir / "summary.json").read_text())["link"]["exact_map"])


def measure(folder, count):
    command = [
        sys.executable,
        "-m",
        "tests.hostlink.link.made_up_robot",
        folder / "state",
        "127.0.0.1:0",
        f"--robots={count}",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as fleet:
        try:
            addresses = json.loads(fleet.stdout.readline())
            states = [folder / "state" / str(index) for index in range(count)]
            outs = [folder / "out" / Address.parse(address).file_name for address in addresses]
            for state, address in zip(states, addresses, strict=True):
                pair(state, address)
            command = [*FIELDSLAP, "capture", *addresses, "--out", folder / "out"]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as capture:
                try:
                    wait_for(lambda: all(map(held_poses, outs)), every_s=1.0)
                    first = Usage.of(capture), Usage.of(fleet)
                    time.sleep(SECONDS)
                    last = Usage.of(capture), Usage.of(fleet)
                    fleet.send_signal(signal.SIGUSR1)
                    made = json.loads(fleet.stdout.readline())["next"]
                finally:
                    capture.send_signal(signal.SIGINT)
            assert capture.returncode == 0
        finally:
            fleet.terminate()
    cores = [(new.cpu_s - old.cpu_s) / (new.time_s - old.time_s) for old, new in zip(first, last, strict=True)]
    losses = sum(lost(out, state, made) for out, state in zip(outs, states, strict=True))
    disk_bytes = sum(path.stat().st_size for path in folder.glob("out/*/recording/*"))
    print(
        f"{count} robots, {count * made:,} poses, {losses} robots with anything lost: the host takes "
        f"{cores[0]:.1%} of a core and {last[0].memory_bytes / 1e6:.0f} MB"
    )
    return losses, cores, last[0].memory_bytes, disk_bytes / count / (made / 5)


def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))  # for the fleet
    results = []
    for count in (2, ROBOTS):
        with tempfile.TemporaryDirectory() as name:
            os.environ["XDG_CONFIG_HOME"] = name
            results.append(measure(Path(name), count))
    (few_losses, _, few_bytes, _), (losses, (host_cores, fleet_cores), memory_bytes, disk_bytes_s) = results
    print(
        f"each robot costs the host {host_cores / ROBOTS:.2%} of a core, "
        f"{(memory_bytes - few_bytes) / (ROBOTS - 2) / 1e6:.1f} MB of memory "
        f"and {disk_bytes_s / 1000:.1f} kB/s of disk; its own end takes {fleet_cores / ROBOTS:.2%} of a core"
    )
    return bool(few_losses or losses)


if __name__ == "__main__":
    sys.exit(main())
