"""`watch --share`, and a robot's own page: the link, its QR code, and the limit on connections."""

import contextlib
import http.client
import re
import shutil
import socket
import subprocess
import sys
import threading
from urllib.parse import urlsplit

import numpy as np
import pytest
import segno

from fieldslap.cli import main
from hostlink.dashboard.feeds import SavedFeed
from hostlink.dashboard.server import MAX_CONNECTIONS, Dashboard
from hostlink.formats.common.settings import parse
from hostlink.link.host.phone_link import print_invitation
from hostlink.link.protocol.settings import Address, LinkSettings
from hostlink.link.robot import shared_page
from hostlink.link.robot.link import RobotLink
from hostlink.model.errors import InputError
from hostlink.recording.saved import open_saved
from tests.hostlink.dashboard.browser import watching
from tests.hostlink.dashboard.test_watch import ask
from tests.onboard.service.harness import wait_for
from tests.support import FIELDSLAP, require


def test_a_request_without_the_link_gets_nothing(result):
    with watching(result, "--share-on", "127.0.0.1") as url:
        root = urlsplit(url).path
        assert re.fullmatch("/[a-z2-7]{32}/", root)  # 160 bits
        for path in ("/", "/watch.js", "/api/status", root[:-2] + "/", "/x" + root, "/?" + root):
            assert ask(url, path) == (404, b"")
        assert ask(url, root + "api/status", Host="laptop.local")[0] == 200 and ask(url, root[:-1])[0] == 302
        with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc)) as kept:
            statuses = []
            for method, path in (("GET", root), ("GET", "/api/status"), ("POST", root)):
                kept.request(method, path)
                statuses.append((answer := kept.getresponse()).status)
                answer.read()
        assert statuses == [200, 404, 404]


def test_idle_connections_are_bounded_and_do_not_shut_a_phone_out(result):
    with contextlib.ExitStack() as stack:
        feed = stack.enter_context(SavedFeed(*open_saved(result)))
        server = stack.enter_context(Dashboard([feed], Address("127.0.0.1", 0), lambda: "secret"))
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        stack.callback(server.shutdown)
        idle = [stack.enter_context(socket.create_connection(server.address, 60)) for _ in range(MAX_CONNECTIONS + 5)]
        assert [each.recv(1) for each in idle[:5]] == [b""] * 5
        for _ in range(MAX_CONNECTIONS):
            phone = stack.enter_context(contextlib.closing(http.client.HTTPConnection(str(server.address), timeout=60)))
            phone.request("GET", "/secret/")
            assert phone.getresponse().status == 200
        assert stack.enter_context(socket.create_connection(server.address, 60)).recv(1) == b""
        assert server.refused_connections == MAX_CONNECTIONS + 6


def test_the_printed_code_has_the_links_modules_and_a_light_margin(capsys):
    url = "http://192.168.4.1:7708/" + "a7" * 16 + "/"
    print_invitation([url])
    lines = [line for line in capsys.readouterr().out.splitlines() if re.fullmatch("[█▀▄ ]+", line)]
    light = np.array([[char in half for char in line] for line in lines for half in ("█▀", "█▄")])
    expected = np.pad(np.array(segno.make_qr(url).matrix) == 0, 4, constant_values=True)
    np.testing.assert_array_equal(light[: len(expected)], expected)


def test_on_a_network_with_no_internet_the_link_has_the_wifi_address_and_loopback_stays_the_default(result):
    can = shutil.which("ip") and subprocess.run(["unshare", "-rn", "true"], check=False).returncode == 0
    require(can, "needs iproute2 and network namespaces")
    script = f"""
import subprocess, urllib.request, urllib.parse
for words in ("link add eth0 type veth peer name wlan0", "addr add 10.1.0.2/24 dev eth0",
              "addr add 10.42.0.1/24 dev wlan0", "link set lo up", "link set eth0 up", "link set wlan0 up"):
    subprocess.run(["ip", *words.split()], check=True)
opener = urllib.request.build_opener(urllib.request.ProxyHandler({{}}))
for flags in (["--share"], []):
    with subprocess.Popen({[*FIELDSLAP, "watch", str(result)]} + flags, stdout=subprocess.PIPE, text=True) as watch:
        url = urllib.parse.urlsplit(watch.stdout.readline().split()[1])
        try:
            print(url.hostname, opener.open(f"http://10.42.0.1:{{url.port}}{{url.path}}").status)
        except OSError as error:
            print(url.hostname, type(error.reason).__name__)
        watch.kill()
"""
    done = subprocess.run(["unshare", "-rn", sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout.splitlines() == ["10.42.0.1 200", "127.0.0.1 ConnectionRefusedError"], done.stderr


def test_a_bad_address_or_a_robot_that_does_not_share_is_told_the_fix(result, tmp_path, capsys):
    assert main(["watch", str(result), "--share-on", "wlan0"]) == 2
    assert "give an IP address" in capsys.readouterr().err
    (tmp_path / "robot.toml").write_text(f'[state]\ndir = "{tmp_path}"\n')
    assert main(["pair", "phone", "--config", str(tmp_path / "robot.toml")]) == 2
    assert "share = true" in capsys.readouterr().err
    for text in ("false", "yes", "7708"):
        with pytest.raises(InputError, match="write true, with no quotes"):
            parse({"share": text}, LinkSettings, "robot.toml")


def test_a_robot_whose_pages_port_is_taken_warns_and_serves_once_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(shared_page, "RESTART_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with contextlib.closing(RobotLink(LinkSettings(listen="127.0.0.1:0", share=address), tmp_path)) as link:
            link.start()
            assert f"{address}: Address already in use" in wait_for(link.warnings, "the warning")[0]
            taken.close()
            wait_for(lambda: not link.warnings(), "the page")
            assert ask(f"http://{address}/", "/") == (404, b"")
    assert (tmp_path / "keys" / "page.key").stat().st_mode & 0o077 == 0
