"""Telling a ROS bag from a run folder or a recording, and what `--topic` can name."""

import re
from pathlib import Path

ROS_1_MAGIC, MCAP_MAGIC, SQLITE_MAGIC = b"#ROSBAG V", b"\x89MCAP0\r\n", b"SQLite format 3\0"
TOPIC_ROLES = ("motion", "gyro", "fixes", "frames", "magnetic", "channel")


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(128)
    except OSError:
        return b""


def mcap_profile(start: bytes) -> bytes:
    """From the header record, which follows the magic."""
    return start[21 : 21 + int.from_bytes(start[17:21], "little")] if start.startswith(MCAP_MAGIC) else b""


def storage_files(path: Path) -> list[Path]:
    """The files that hold a bag's messages, in the order that they were written."""
    files = [file for file in path.iterdir() if file.suffix in (".db3", ".mcap")] if path.is_dir() else [path]
    files.sort(key=lambda file: [int(digits) for digits in re.findall(r"[0-9]+", file.stem)])
    return [file for file in files if file.is_file() and _is_storage(first_bytes(file))]


def is_bag(path: Path) -> bool:
    if path.is_dir() and (path / "commands.csv").exists():
        return False
    return b"rosbag2_bagfile_information" in first_bytes(path / "metadata.yaml") or bool(storage_files(path))


def _is_storage(start: bytes) -> bool:
    return start.startswith((ROS_1_MAGIC, SQLITE_MAGIC)) or mcap_profile(start) in (b"ros1", b"ros2")
