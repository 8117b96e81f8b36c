"""The folders that fieldslap keeps for the user who runs it."""

import os
from pathlib import Path


def user_state_dir() -> Path:
    """The state folder of a robot whose config names none, where the XDG Base Directory Specification puts it."""
    base = Path(os.environ.get("XDG_STATE_HOME", ""))
    return (base if base.is_absolute() else Path(os.path.expanduser("~/.local/state"))) / "fieldslap"
