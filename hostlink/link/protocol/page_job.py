"""What a robot tells the process that serves its page, as one line of that process's input."""

from typing import ClassVar

import msgspec

from hostlink.link.protocol.keys import Pairing


class PageJob(msgspec.Struct):
    SERVING: ClassVar[str] = "serving the page for phones on"  # how the process's answer begins

    listen: str
    robot: str
    pairing: Pairing | None
    state_dir: str

    def line(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"
