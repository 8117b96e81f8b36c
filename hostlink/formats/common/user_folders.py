"""The folders that fieldslap keeps for the user who runs it."""

import hashlib
import os
from pathlib import Path


def user_state_dir(config: Path) -> Path:
    """The state folder of a robot whose first config file is this, and names none.

    Each file has its own, since another config is probably another robot or site, which must not resume this pose.
    """
    base, config = Path(os.environ.get("XDG_STATE_HOME", "")), config.resolve()
    name = f"{config.stem[:20]}-{hashlib.sha256(os.fsencode(config)).hexdigest()[:8]}"
    return (base if base.is_absolute() else Path(os.path.expanduser("~/.local/state"))) / "fieldslap" / name
