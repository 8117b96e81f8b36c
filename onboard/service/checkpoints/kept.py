"""How much `checkpoints/kept/` holds. Only the user deletes from it, so they are told before it fills the disk."""

import shutil
from pathlib import Path
from typing import NamedTuple

LARGE_BYTES = 1e9
LARGE_SHARE = 0.1  # of the space that would be free without it


class KeptUsage(NamedTuple):
    folder: Path
    files: int = 0
    size_bytes: int = 0
    free_bytes: int = 0

    @classmethod
    def of(cls, folder: Path) -> "KeptUsage":
        try:
            sizes = [path.stat().st_size for path in folder.iterdir()]
            return cls(folder, len(sizes), sum(sizes), shutil.disk_usage(folder).free)
        except OSError:
            return cls(folder)

    @property
    def is_large(self) -> bool:
        return self.size_bytes > min(LARGE_BYTES, LARGE_SHARE * (self.size_bytes + self.free_bytes))

    def __str__(self) -> str:
        files = f"{self.files} {'file' if self.files == 1 else 'files'}"
        return f"{self.folder} holds {self.size_bytes / 1e6:.1f} MB of old maps in {files}"

    def warnings(self) -> list[str]:
        advice = f"{self.free_bytes / 1e6:.0f} MB are free; delete those that you no longer need"
        return [f"{self}, and {advice}"] if self.is_large else []


def kept_folder_in(state_dir: Path) -> Path:
    return state_dir / "checkpoints" / "kept"
