"""Where one start of the node keeps its recording and checkpoints. Each start is a new drive, as in `replay`."""

import logging
import shutil
import tempfile
import time
from pathlib import Path

from hostlink.link.protocol.keys import RobotKeys

log = logging.getLogger(__name__)

_FINISHED = "result-written"


def new_run_folder(state_dir: Path) -> Path:
    """An earlier start's folder is deleted only if its result was written. All share the state folder's pairing."""
    (runs := state_dir / "ros").mkdir(exist_ok=True)
    for earlier in sorted(runs.glob("*/")):
        if (earlier / _FINISHED).exists() or not any(earlier.glob("recording/poses-*")):
            shutil.rmtree(earlier)
        else:
            log.warning("no result was written for the drive in %s; `fieldslap replay` reads it, or delete it", earlier)
    folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y-%m-%d-%H%M%S-"), dir=runs))
    RobotKeys(state_dir).secret()
    (folder / "keys").symlink_to(Path("..", "..", "keys"))
    return folder


def note_result_written(folder: Path) -> None:
    (folder / _FINISHED).touch()
