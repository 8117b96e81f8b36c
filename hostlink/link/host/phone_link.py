"""The link that a phone opens: this machine's addresses on the local network, and the link as a QR code."""

import contextlib
import io
import socket
import sys

import segno

from hostlink.link.protocol.settings import Address

_GET_INTERFACE_ADDRESS = 0x8915  # Linux's SIOCGIFADDR
_WIRELESS, _VIRTUAL = ("wl", "ap", "uap"), ("docker", "br-", "veth", "virbr", "tun", "wg", "tailscale")
_WHITE_ON_BLACK, _PLAIN = "\x1b[97;40m", "\x1b[0m"


def page_urls(listen: Address, secret: str) -> list[str]:
    """The likeliest first. With no network, a server on every address is only reached on loopback."""
    hosts = (local_addresses() or ["127.0.0.1"]) if listen.host in ("0.0.0.0", "::") else [listen.host]
    return [f"http://{Address(host, listen.port)}/{secret}/" for host in hosts]


def print_invitation(urls: list[str]) -> None:
    print(qr_code(urls[0]))
    print(f"Scan this with a phone on the same network, or open {urls[0]}")
    for url in urls[1:]:
        print(f"On this machine's other network: {url}")
    if Address.parse(urls[0].split("/")[2]).is_loopback:
        print("That address is this machine's own, so no phone can reach it. Is this machine on a network?")
    print("Anyone who has the link can see the page, and it is not encrypted.", flush=True)


def qr_code(url: str) -> str:
    """In block characters, whose colours are set since a terminal may be light; else in coloured spaces."""
    compact, text = (sys.stdout.encoding or "").lower().startswith("utf"), io.StringIO()
    segno.make_qr(url).terminal(text, compact=compact)
    begin, end = (_WHITE_ON_BLACK, _PLAIN) if compact and sys.stdout.isatty() else ("", "")
    return "\n".join(begin + line + end for line in text.getvalue().splitlines())


def local_addresses() -> list[str]:
    """IPv4, Wi-Fi first. Nothing is sent, and no route to the internet is needed, so this works on a hotspot."""
    addresses = []
    if sys.platform == "linux":
        import fcntl

        names = [name for _, name in socket.if_nameindex()]
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
            for name in sorted(names, key=lambda name: name.startswith(_VIRTUAL) - name.startswith(_WIRELESS)):
                with contextlib.suppress(OSError):  # it has no address
                    answer = fcntl.ioctl(asker, _GET_INTERFACE_ADDRESS, name.encode().ljust(40, b"\0"))
                    addresses.append(socket.inet_ntoa(answer[20:24]))
    else:
        with contextlib.suppress(OSError):
            addresses = socket.gethostbyname_ex(socket.gethostname())[2]
    return [address for address in addresses if not address.startswith("127.")]
