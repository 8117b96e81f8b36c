"""`fieldslap pair`: one step on the robot, one on the host, and revoking."""

import argparse
import getpass
import os
import sys
import time
from pathlib import Path

from hostlink.formats.common.settings import SYSTEM_CONFIG, SYSTEM_STATE_DIR, parse, read_toml
from hostlink.formats.common.user_folders import user_state_dir
from hostlink.link.host.connection import Connection
from hostlink.link.host.phone_link import page_urls, print_invitation
from hostlink.link.protocol import keys
from hostlink.link.protocol.keys import Pairing, RobotKeys
from hostlink.link.protocol.settings import Address, LinkSettings, share_address
from hostlink.model.errors import InputError, RunError, printable

CHECK_S = 3.0
_MAX_CODE_CHARS = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Both steps in one: ssh robot.local sudo fieldslap pair add laptop | fieldslap pair join robot.local"
    )
    steps = parser.add_subparsers(dest="step", metavar="STEP", required=True)
    add = steps.add_parser("add", help="on the robot: pair a host and print its code, which is a secret")
    join = steps.add_parser("join", help="on the host: keep the code, read from standard input")
    listing = steps.add_parser("list", help="show the hosts and robots that this machine is paired with")
    revoke = steps.add_parser("revoke", help="on the robot: shut a host out, at once")
    forget = steps.add_parser("forget", help="on the host: delete a robot's code")
    phone = steps.add_parser("phone", help="on the robot: show the secret link to its page, as a QR code")
    phone.add_argument("--new", action="store_true", help="make a new link, so that the earlier one stops working")
    for step in (add, revoke):
        step.add_argument("name", metavar="NAME", help="your name for the host, such as laptop")
    for step in (join, forget):
        step.add_argument("robot", metavar="HOST:PORT", help="where the robot listens")
    for step in (add, listing, revoke, phone):
        step.add_argument("--config", type=Path, metavar="FILE", help="the robot's config (default: the service's)")
    join.add_argument("--was", metavar="HOST:PORT", help="the robot has a new address: reuse the old one's code")


def main(args: argparse.Namespace) -> int:
    steps = {"add": _add, "join": _join, "list": _list, "revoke": _revoke, "forget": _forget, "phone": _phone}
    try:
        steps[args.step](args)
    except PermissionError as error:
        raise InputError(f"{error.filename}: {error.strerror}; the service's keys need sudo") from error
    return 0


def _add(args: argparse.Namespace) -> None:
    robot_keys = RobotKeys(_state_dir(args.config))
    replaces = args.name in robot_keys.hosts().values()
    print(robot_keys.add_host(args.name), flush=True)
    if replaces:
        print(f"The earlier code for {args.name} no longer works.", file=sys.stderr)
    if sys.stdout.isatty():
        print("On the host, run `fieldslap pair join HOST:PORT` and paste this code. Keep it secret.", file=sys.stderr)


def _join(args: argparse.Namespace) -> None:
    address = Address.parse(args.robot)
    if args.was:
        pairing = keys.load_pairing(Address.parse(args.was))
        if pairing is None:
            raise InputError(_not_paired(args.was))
    elif sys.stdin.isatty():
        pairing = Pairing.from_code(getpass.getpass("The code from `fieldslap pair add` (it is not shown): "))
    else:
        pairing = Pairing.from_code(_decode(sys.stdin.buffer.read(_MAX_CODE_CHARS)))
    connection = Connection(str(address), live=False, pairing=pairing)
    deadline_s = time.monotonic() + CHECK_S
    while time.monotonic() < deadline_s and not (connection.hello or connection.refusal or connection.is_shut):
        connection.receive(0.1)
    answered, problem = connection.hello is not None, connection.problem
    connection.close()
    if connection.refusal:  # an earlier pairing that works stays
        raise InputError(f"{address}: {connection.refusal}")
    if not answered and keys.load_pairing(address) not in (None, pairing):  # the stored code has no other copy
        raise RunError(
            f"{address}: could not try the new code ({problem}), so the earlier one stays;"
            f" try again, or first run `fieldslap pair forget {address}`"
        )
    keys.save_pairing(address, pairing)
    print(f"Paired with {address}." if answered else f"Kept the code for {address}, but could not try it: {problem}.")


def _list(args: argparse.Namespace) -> None:
    if args.config or SYSTEM_STATE_DIR.is_dir():
        hosts = RobotKeys(_state_dir(args.config)).hosts().values()
        print(printable(f"Hosts that may use this robot: {', '.join(hosts) or 'none'}"))
    print(printable(f"Robots that this host may use: {', '.join(keys.paired_robots()) or 'none'}"))


def _revoke(args: argparse.Namespace) -> None:
    RobotKeys(_state_dir(args.config)).revoke_host(args.name)
    print(f"Revoked {args.name}. A running robot drops it within about a second.")


def _forget(args: argparse.Namespace) -> None:
    try:
        keys.pairing_path(Address.parse(args.robot)).unlink()
    except FileNotFoundError:
        raise InputError(_not_paired(args.robot)) from None


def _phone(args: argparse.Namespace) -> None:
    robot_keys, config = RobotKeys(_state_dir(args.config)), args.config or SYSTEM_CONFIG
    listen = share_address(parse(read_toml(config).get("link", {}), LinkSettings, f"{config}: link").share)
    if listen is None:
        raise InputError(f"{config}: the robot serves no page; write share = true under [link], and restart it")
    print_invitation(page_urls(listen, robot_keys.page_secret(renew=args.new)))
    if args.new:
        print("The earlier link stops working within about a second.")


def _not_paired(robot: str) -> str:
    return f"this host is not paired with {robot}; paired: {', '.join(keys.paired_robots()) or 'none'}"


def _decode(data: bytes) -> str:
    """A code is ASCII, so this reads it from a file in any encoding."""
    return data.replace(b"\0", b"").decode("ascii", errors="ignore")


def _state_dir(config: Path | None) -> Path:
    if config is None and not SYSTEM_CONFIG.exists():
        raise InputError(f"no service is installed here ({SYSTEM_CONFIG}); run this on the robot, or give --config")
    if config is None and not os.access(SYSTEM_CONFIG, os.R_OK):
        raise InputError(f"{SYSTEM_CONFIG}: Permission denied; the service's keys need sudo")
    state = read_toml(config or SYSTEM_CONFIG).get("state", {})
    named = state.get("dir") if isinstance(state, dict) else None
    if named is None:
        return SYSTEM_STATE_DIR if config is None or config.resolve() == SYSTEM_CONFIG else user_state_dir(config)
    if not isinstance(named, str) or not named or "\0" in named:
        raise InputError(f"{config or SYSTEM_CONFIG}: state.dir must name a folder, which is where the keys are kept")
    return Path(os.path.expanduser(named))
