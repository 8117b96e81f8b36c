"""Helpers for every test."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
FIELDSLAP = [sys.executable, "-m", "fieldslap"]


def require(present, reason):
    """Skip for want of a rig or of ../shared, except in CI, where everything must run."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def fieldslap(*args, **options):
    """Run the real command and return the finished process, with its output as text."""
    return subprocess.run([*FIELDSLAP, *map(str, args)], capture_output=True, text=True, check=False, **options)
