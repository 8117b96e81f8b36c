"""Two network namespaces joined by a lossy wire. They belong to two sleeping processes, and vanish with them."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from tests.hostlink.link.support import wait_for

ROBOT_IP, HOST_IP = "10.77.0.1", "10.77.0.2"


def can_make_namespaces():
    tools = all(shutil.which(tool) for tool in ("unshare", "nsenter", "ip", "nft"))
    return tools and subprocess.run(["unshare", "--net", "true"], capture_output=True, check=False).returncode == 0


class Network(contextlib.ExitStack):
    """`robot` and `host` are the words that put a command on each side."""

    def __enter__(self):
        try:
            robot_pid, host_pid = self._namespace(), self._namespace()
            self.robot, self.host = (["nsenter", f"--net=/proc/{pid}/ns/net"] for pid in (robot_pid, host_pid))
            _run(self.robot, f"ip link add wire type veth peer name wire netns {host_pid}")
            for side, address in ((self.robot, ROBOT_IP), (self.host, HOST_IP)):
                _run(side, f"ip address add {address}/24 dev wire")
                _run(side, "ip link set wire gso_max_segs 1 up")  # so that each packet takes its own chance
                _run(side, "ip link set lo up")
        except BaseException:
            self.close()
            raise
        return self

    def lose(self, percent):
        """Drop this share of the packets, in each direction."""
        chance = "" if percent == 100 else f"numgen random mod 100 < {percent}"
        rules = f"""
            flush ruleset
            add table inet wire
            add chain inet wire in {{ type filter hook input priority 0; }}
            add rule inet wire in iifname "wire" {chance} drop
        """
        for side in (self.robot, self.host):
            subprocess.run([*side, "nft", "-f", "-"], input=rules, text=True, check=True)

    def start(self, side, command, **options):
        """A process that is killed with the network, if it still runs."""
        process = self.enter_context(subprocess.Popen([*side, *map(str, command)], **options))
        self.callback(process.kill)
        return process

    def _namespace(self):
        holder = self.start([], ["unshare", "--net", "cat"], stdin=subprocess.PIPE)
        wait_for(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "cat\n")
        assert os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net")
        return holder.pid


def _run(side, command):
    subprocess.run([*side, *command.split()], check=True)
