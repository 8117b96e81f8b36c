"""Keeping a camera's login out of everything that is stored, sent or shown."""

import re
from typing import Any

HIDDEN_HOST = "hidden.invalid"

_URL = re.compile(r"(?P<scheme>[^:/]*://)(?P<authority>[^/?#]*)(?P<path>[^?#]*)(?P<rest>.*)", re.DOTALL)
_BARE_LOGIN = re.compile(r"^[^/\\:]+:(?![/\\]).*@", re.DOTALL)  # of an address that was typed with no scheme


def public_url(source: str) -> str:
    """The URL without its login, query or parameters, where cameras take passwords. A path is left as it is."""
    if not (url := _URL.fullmatch(source)):
        return _BARE_LOGIN.sub("", source)
    if ":" in url["authority"] and "@" in url["path"] + url["rest"]:
        # A password with an unescaped / or ? looks like a port and a path.
        return f"{url['scheme']}{HIDDEN_HOST}"
    path = re.sub(r"[^/]*=.*", "", url["path"], flags=re.DOTALL)
    return f"{url['scheme']}{url['authority'].rpartition('@')[2]}{path}"


def without_credentials(tables: dict[str, Any]) -> dict[str, Any]:
    """A config's tables with a public `[camera] source`. Tables that need no change are returned themselves."""
    camera = tables.get("camera")
    if not isinstance(camera, dict) or not isinstance(source := camera.get("source"), str):
        return tables
    public = public_url(source)
    return tables if public == source else tables | {"camera": camera | {"source": public}}
