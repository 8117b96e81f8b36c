"""What the rigs that build other systems have in common. Their downloads are kept, so a second run is quicker."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT, require

WORKSHOP = Path(os.environ.get("FIELDSLAP_RIG_DIR") or Path(tempfile.gettempdir()) / f"fieldslap-rigs-{os.getuid()}")


def bench(name):
    WORKSHOP.mkdir(mode=0o700, parents=True, exist_ok=True)
    assert WORKSHOP.stat().st_uid == os.getuid(), f"{WORKSHOP} belongs to someone else: set FIELDSLAP_RIG_DIR"
    (WORKSHOP / name).mkdir(exist_ok=True)
    return WORKSHOP / name


def need_debian(*tools):
    require(platform.machine() == "x86_64", "this rig needs an x86-64 host")
    missing = [tool for tool in ("apt-get", "dpkg", *tools) if shutil.which(tool) is None]
    require(not missing, f"this rig needs {', '.join(missing)}")


def run(*command, **options):
    """Run a step quietly, and show its output only if it fails."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert not done.returncode, f"{' '.join(map(str, command))} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def once(folder, make):
    """Call `make(folder)` unless an earlier run finished doing so."""
    done = folder.with_name(folder.name + ".done")
    if not done.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        make(folder)
        done.touch()
    return folder


def unpack_package(name):
    """The folder of a Debian package's files, without installing it."""

    def unpack(folder):
        run("apt-get", "download", name, cwd=folder)
        run("dpkg", "-x", next(folder.glob("*.deb")), folder)

    return once(bench("packages") / name, unpack)


def copy_sources(folder):
    """The tracked files as they are now, so that the rig leaves nothing in the checkout and edits cannot disturb it."""
    shutil.rmtree(folder, ignore_errors=True)
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if os.path.lexists(ROOT / name):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, folder / name, follow_symlinks=False)
    return folder


def build_wheel(sources):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", sources / "dist", sources)
    return next((sources / "dist").glob("*.whl"))
