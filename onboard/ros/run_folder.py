"""Where one start of the node keeps its recording and checkpoints. Each start is a new drive, as in `replay`."""

import logging
import shutil
import tempfile
import time
from pathlib import Path

from hostlink.link.protocol.keys import RobotKeys

log = logging.getLogger(__name__)

_SPENT = "spent"


def new_run_folder(state_dir: Path) -> Path:
    """An earlier start's folder is deleted only if it is spent, or holds no pose. All share one pairing."""
    (runs := state_dir / "ros-drives").mkdir(exist_ok=True)
    for earlier in sorted(link.parent for link in runs.glob("*/keys") if link.is_symlink()):
        if (earlier / _SPENT).exists() or not any(earlier.glob("recording/poses-*")):
            shutil.rmtree(earlier)
        else:
            log.warning("no result was written for the drive in %s; `fieldslap replay` reads it, or delete it", earlier)
    folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y-%m-%d-%H%M%S-"), dir=runs))
    RobotKeys(state_dir).secret()
    (folder / "keys").symlink_to(Path("..", "..", "keys"))
    return folder


def mark_spent(folder: Path) -> None:
    """Its result has been written, or it mapped nothing."""
    (folder / _SPENT).touch()
