"""The errors that a user is meant to read, and making foreign text safe to show."""


class InputError(ValueError):
    """Bad input (exit 2). The message is one line: the file, the row or key, and the cause."""


class RunError(RuntimeError):
    """A failure that is not the input's fault, with a cause that needs no traceback (exit 1)."""


def printable(text: str) -> str:
    """Escape control characters, so that text from a board, robot or file cannot steer a terminal."""
    return text if text.isprintable() else "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shortened(text: str, most: int = 32) -> str:
    """Printable, and short enough for a title."""
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "…"
