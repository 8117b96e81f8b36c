"""The lock that keeps two writers out of one recording."""

from pathlib import Path

import filelock

from hostlink.model.errors import InputError


class FolderLock:
    """Makes the folder and claims it until `close`, which any thread may call, or until this process dies."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.name = str(folder / "lock")
        self._lock = filelock.FileLock(self.name, thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"{folder}: another fieldslap is recording here") from None

    def close(self) -> None:
        self._lock.release()
