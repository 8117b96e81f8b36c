"""File names from text that a board, robot or file supplied."""

import re
import unicodedata
from collections.abc import Iterable

_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def file_name(text: str) -> str:
    """Foreign text as one harmless file name, on any system."""
    name = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", text))[:60].strip("._-") or "unnamed"
    return f"_{name}" if _RESERVED_ON_WINDOWS.match(name) else name


def file_names(texts: Iterable[str]) -> list[str]:
    """As `file_name`, numbered where two would be the same file, even on a disk that ignores case."""
    names: dict[str, str] = {}
    for text in texts:
        name, copy = file_name(text), 1
        while name.casefold() in names:
            name = f"{file_name(text)}-{(copy := copy + 1)}"
        names[name.casefold()] = name
    return list(names.values())
