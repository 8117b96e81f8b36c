"""docs/messages.md and docs/link.md: their code runs, and a client written from their words reads the robot."""

import json
import re
import subprocess
import sys
import time
import typing
import zlib

import msgpack
import numpy as np
import pytest

from hostlink.link.protocol import messages
from hostlink.link.protocol.keys import pairing_path
from hostlink.link.protocol.settings import Address, LinkSettings
from hostlink.recording import records
from tests.hostlink.link.support import Robot, pair, pose, smooth_map
from tests.hostlink.link.test_messages import raw_host, read_until
from tests.support import ROOT

MESSAGES, LINK = ((ROOT / "docs" / name).read_text() for name in ("messages.md", "link.md"))


def examples(page, robot):
    return [code.replace("127.0.0.1:7707", robot.address) for code in re.findall(r"```python\n(.*?)```", page, re.S)]


@pytest.mark.parametrize("pairing", ["auto", "always"])
def test_the_ten_line_client_prints_poses(tmp_path, pairing):
    with Robot(tmp_path, pairing=pairing) as robot:
        client, keys = examples(MESSAGES, robot)
        assert len(client.splitlines()) <= 10
        if pairing == "always":
            pair(tmp_path, robot.address)
            keys = keys.replace("KEY_FILE", json.dumps(str(pairing_path(Address.parse(robot.address)))))
            client = client.replace("robot.connect", f"import json\n{keys}robot.connect")
        robot.drive(1)
        with subprocess.Popen([sys.executable, "-c", client], stdout=subprocess.PIPE) as process:
            try:
                lines = [process.stdout.readline()]
                robot.drive(2)
                lines += [process.stdout.readline(), process.stdout.readline()]
            finally:
                process.kill()
    expected = [(100.2 + 0.2 * number, number, pose(number, 0).y_m, 0.3) for number in range(3)]
    assert np.allclose([list(map(float, line.split())) for line in lines], expected)


def test_the_example_sends_a_fix(tmp_path):
    with Robot(tmp_path) as robot:
        exec(*examples(LINK, robot), {})
        (fix,) = robot.link.take_fixes()
    assert (fix.x_m, fix.y_m, fix.sigma_m) == (1.2, 0.4, 0.02) and fix.time_s <= time.monotonic()


def test_tiles_decode_as_described(tmp_path):
    field = smooth_map(nx=35, ny=20, channels=("a", "b"))
    mean, sd, as_of = np.zeros((2, 32, 48)), np.zeros((2, 32, 48)), None
    with Robot(tmp_path, budget=1e6) as robot, raw_host(robot.address) as host:
        robot.link.publish_map(field)
        assert read_until(host, "layout")[3:] == [35, 20, ["a", "b"]]
        while as_of is None:
            _, as_of, deflated = read_until(host, "tiles")
            for index, exponent, base, sd_step, sd_base, data in msgpack.unpackb(zlib.decompress(deflated)):
                channel, row, column = np.unravel_index(index, (2, 2, 3))
                q = np.reshape(list(data), (2, 16, 16)).cumsum(1).cumsum(2) % 256
                sites = np.s_[channel, 16 * row : 16 * row + 16, 16 * column : 16 * column + 16]
                mean[sites], sd[sites] = (q[0] + base) * 2.0**exponent, 2 ** ((q[1] + sd_base) * sd_step / 16)
    assert np.all(np.abs(mean[:, :20, :35] - field.mean) < field.sd / 8)
    assert np.allclose(sd[:, :20, :35], field.sd, rtol=0.025)


def test_every_message_record_and_setting_is_described():
    for kind in typing.get_args(messages.Request | messages.Reply):
        (fields,) = re.findall(rf"^\| `{kind.__struct_config__.tag}` \|(.*?)\|", MESSAGES, re.M)
        assert len(re.findall(r"\w+", fields)) == len(kind.__struct_fields__), kind
    assert all(f"| inputs | `{kind}` |" in MESSAGES for kind in records._EVENT_KINDS)
    assert all(f"| `{key}` |" in LINK for key in LinkSettings.__struct_fields__)
