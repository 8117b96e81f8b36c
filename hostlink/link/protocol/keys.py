"""CURVE keys: the robot's own, its list of paired hosts, and the codes that a host keeps for its robots."""

import base64
import binascii
import contextlib
import hashlib
import os
import re
import secrets
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import zmq
from zmq.utils import z85

from hostlink.formats.common.atomic import replacing, sync_folder, write_and_close
from hostlink.link.protocol.settings import Address
from hostlink.model.errors import InputError

KEY_VERSION = 1
CODE_PREFIX = f"fieldslap{KEY_VERSION}-"
PAGE_SECRET_BYTES = 20
_KEY_BYTES, _SEED_BYTES, _CHECK_BYTES = 32, 20, 3
_HOST_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


@dataclass(frozen=True)
class Pairing:
    """All that a host needs to reach one robot. Keys are in ZeroMQ's Z85 text."""

    robot_public: bytes
    host_secret: bytes = field(repr=False)

    @property
    def host_public(self) -> bytes:
        return bytes(zmq.curve_public(self.host_secret))

    @classmethod
    def from_code(cls, code: str) -> "Pairing":
        text = "".join(code.split()).strip("\ufeff'\"").lower()
        if not text.startswith(CODE_PREFIX):
            raise InputError(f"that is not a pairing code, which begins with {CODE_PREFIX}")
        try:
            raw = base64.b32decode(text.removeprefix(CODE_PREFIX), casefold=True)
        except (binascii.Error, ValueError):
            raw = b""
        body = raw[: _KEY_BYTES + _SEED_BYTES]
        if raw != body + _check(body):
            raise InputError("the pairing code is cut or mistyped; copy all of it")
        return cls(z85.encode(body[:_KEY_BYTES]), z85.encode(hashlib.sha256(body[_KEY_BYTES:]).digest()))


class RobotKeys:
    """The `keys` folder of a robot's state. It holds no host's secret."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "keys"
        self._hosts = self._folder / "hosts"

    def secret(self) -> bytes:
        """The robot's secret key, made on first use."""
        path = self._folder / "robot.key"
        if not path.exists():
            _write_keys(path, {"secret": zmq.curve_keypair()[1]}, replace=False)
        return _read_keys(path, "secret")[0]

    def page_secret(self, renew: bool = False) -> str:
        """The secret in the link to the robot's page, made on first use. A new one ends the earlier link."""
        path = self._folder / "page.key"
        if renew or not path.exists():
            _write_keys(path, {"secret": z85.encode(secrets.token_bytes(_KEY_BYTES))}, replace=renew)
        return as_page_secret(z85.decode(_read_keys(path, "secret")[0]))

    def add_host(self, name: str) -> str:
        """Pair a host, in place of any of that name, and return its code. The code is stored nowhere."""
        path = self._host_path(name)
        body = z85.decode(zmq.curve_public(self.secret())) + secrets.token_bytes(_SEED_BYTES)
        code = CODE_PREFIX + base64.b32encode(body + _check(body)).decode().lower()
        _write_keys(path, {"public": Pairing.from_code(code).host_public})
        return code

    def revoke_host(self, name: str) -> None:
        try:
            self._host_path(name).unlink()
        except FileNotFoundError:
            paired = ", ".join(self.hosts().values()) or "none"
            raise InputError(f"no host named {name} is paired; paired: {paired}") from None
        sync_folder(self._hosts)

    def hosts(self) -> dict[bytes, str]:
        """Names by public key. A file that cannot be read lets nobody in."""
        hosts = {}
        with contextlib.suppress(FileNotFoundError):
            for path in sorted(self._hosts.iterdir()):
                with contextlib.suppress(InputError):
                    if path.suffix == ".key":
                        hosts[_read_keys(path, "public")[0]] = path.stem
        return hosts

    def _host_path(self, name: str) -> Path:
        if not _HOST_NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot name a host; use up to 64 letters, digits, dots and dashes")
        return self._hosts / f"{name}.key"


def as_page_secret(random_bytes: bytes) -> str:
    """It is in one letter case, so that it can be typed."""
    return base64.b32encode(random_bytes[:PAGE_SECRET_BYTES]).decode().lower()


def host_key_folder() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "fieldslap" / "robots"


def pairing_path(address: Address) -> Path:
    return host_key_folder() / f"{address.file_name}.key"


def paired_robots() -> list[str]:
    return [":".join(path.stem.rsplit("_", 1)) for path in sorted(host_key_folder().glob("*.key"))]


def save_pairing(address: Address, pairing: Pairing) -> None:
    write_pairing(pairing_path(address), pairing)


def load_pairing(address: Address) -> Pairing | None:
    path = pairing_path(address)
    return read_pairing(path) if os.path.exists(path) else None


def write_pairing(path: Path, pairing: Pairing, mode: int = 0o600) -> None:
    keys = {"robot_public": pairing.robot_public, "public": pairing.host_public, "secret": pairing.host_secret}
    _write_keys(path, keys, mode=mode)


def read_pairing(path: Path) -> Pairing:
    return Pairing(*_read_keys(path, "robot_public", "secret"))


def how_to_pair(address: Address) -> str:
    return f"run `fieldslap pair add NAME` on the robot, then `fieldslap pair join {address}` here"


def _check(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECK_BYTES]


def _read_keys(path: Path, *names: str) -> list[bytes]:
    try:
        stored = msgspec.json.decode(path.read_bytes())
        version = int(stored["version"])
        keys = [stored[name].encode() for name in names] if version <= KEY_VERSION else []
        if any(len(z85.decode(key)) != _KEY_BYTES for key in keys):
            raise ValueError
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception:  # whatever it is, its text could hold a key, so it is not shown
        raise InputError(f"{path}: the key file is damaged; delete it and pair again") from None
    if not keys:
        raise InputError(f"{path}: version {version} was written by a newer fieldslap; this reads {KEY_VERSION}")
    return keys


def _write_keys(path: Path, keys: dict[str, bytes], replace: bool = True, mode: int = 0o600) -> None:
    _make_private_folder(path.parent)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")  # readable by its owner alone
    data = msgspec.json.encode({"version": KEY_VERSION, **{name: key.decode() for name, key in keys.items()}})
    with replacing(path, Path(temporary), overwrite=replace):
        write_and_close(os.fdopen(descriptor, "wb"), [data])
        _give_to_folder_owner(Path(temporary))
        os.chmod(temporary, mode)
    sync_folder(path.parent)


def _make_private_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_private_folder(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        _give_to_folder_owner(folder)


def _give_to_folder_owner(path: Path) -> None:
    """What `sudo fieldslap pair` makes must be readable by the service's own user."""
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        owner = path.parent.stat()
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
