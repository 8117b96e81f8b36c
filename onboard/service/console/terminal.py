"""Line editing for a plain terminal on a UART: echo, backspace, and any line ending."""

from collections.abc import Iterator

MAX_LINE = 200
ESCAPE, CTRL_C, CTRL_U = 0x1B, 0x03, 0x15
BACKSPACES = (0x08, 0x7F)
RUB_OUT = b"\b \b"


class LineEditor:
    def __init__(self) -> None:
        self._line = bytearray()
        self._garbled = False
        self._after_cr = False
        self._escape = b""

    def feed(self, data: bytes) -> Iterator[tuple[bytes, str | None]]:
        """What to echo, and the line if one has just ended.

        A line that is too long, or has noise in it, ends as an empty one: what is left of it must not be obeyed.
        """
        echo = bytearray()
        for byte in data:
            after_cr, self._after_cr = self._after_cr, byte == ord("\r")
            if after_cr and byte in b"\n\0":
                continue
            if byte in b"\r\n" or byte == CTRL_C:
                note = b"^C" if byte == CTRL_C else b" (garbled or too long: ignored)" if self._garbled else b""
                line = "" if note else self._line.decode("ascii")
                self._line.clear()
                self._garbled, self._escape = False, b""
                yield bytes(echo + note + b"\r\n"), line
                echo.clear()
            elif not self._in_escape(byte):
                echo += self._edit(byte)
        if echo:
            yield bytes(echo), None

    def _in_escape(self, byte: int) -> bool:
        """Swallow the sequences that arrow and function keys send."""
        if byte == ESCAPE:
            self._escape = b"\x1b"
        elif self._escape == b"\x1b" and byte in b"[O":
            self._escape += b"["
        elif len(self._escape) < 2:
            self._escape = b""
            return False
        elif not 0x20 <= byte < 0x40:
            self._escape = b""
        return True

    def _edit(self, byte: int) -> bytes:
        if byte in BACKSPACES or byte == CTRL_U:
            count = len(self._line) if byte == CTRL_U else min(1, len(self._line))
            del self._line[len(self._line) - count :]
            self._garbled = self._garbled and bool(self._line)
            return RUB_OUT * count
        byte = ord(" ") if byte == ord("\t") else byte
        if 0x20 <= byte < 0x7F and len(self._line) < MAX_LINE:
            self._line.append(byte)
            return bytes([byte])
        # Plugging a cable in sends a stray byte or two, which should not cost the first command.
        self._garbled = bool(self._line)
        return b""
