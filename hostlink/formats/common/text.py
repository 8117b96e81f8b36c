"""Turning a user's file into text."""

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def encoding_of(raw: bytes) -> str:
    """The encoding of a file's bytes, among those that Notepad and spreadsheets save."""
    if raw.isascii() and b"\0" not in raw:  # Plain ASCII spares the robot from loading chardet.
        return "utf-8"
    import chardet

    return chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=len(raw))["encoding"] or "utf-8"


def decode_text(raw: bytes) -> str:
    return raw.decode(encoding_of(raw), "replace")
