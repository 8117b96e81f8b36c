"""A replay on an emulated Cortex-A72 (a Pi 4's core) against the same replay here. Needs an x86-64 Debian 12 host.

It shows that the wheels exist and the results agree. It says nothing about a Pi's speed.
The map corrects the pose that it is drawn from, so rounding grows until some choice falls the other way. Only the start
of a drive can agree to the last digits; the rest is held to a share of its own standard deviation.
"""

import importlib.metadata
import os
import sys
import time

import numpy as np
import pytest

from tests.rigs.workshop import bench, build_wheel, copy_sources, need_debian, once, run, unpack_package
from tests.simulated_runs import write_run_folder

PLATFORMS = [f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_17", "_2_24", "_2_26", "_2_27", "_2_28")]
SAME_VERSIONS = ("numpy", "scipy", "numba", "pillow")
DRIVE_S = 90.0
EARLY_S, EARLY_TOLERANCE_M = 30.0, 1e-6
TOLERANCE_SIGMAS = 0.5


def unpack_arm_python(folder):
    """apt with a state of its own, so that the host's packages and architectures stay as they are."""
    for name in ("state/lists/partial", "cache/archives/partial"):
        (folder / name).mkdir(parents=True)
    (folder / "status").touch()
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State": folder / "state",
        "Dir::State::status": folder / "status",
        "Dir::Cache": folder / "cache",
    }
    apt = ["apt-get", *(f"-o{key}={value}" for key, value in settings.items())]
    run(*apt, "update")
    run(*apt, "install", "-dy", "--no-install-recommends", "python3.11", "libstdc++6", "libgomp1")
    for package in folder.glob("cache/archives/*.deb"):
        run("dpkg", "-x", package, folder / "root")


def read_both(ours, theirs, name):
    here, there = (np.genfromtxt(folder / name, delimiter=",", names=True) for folder in (ours, theirs))
    assert here.dtype.names == there.dtype.names and len(here) == len(there) > 1, f"{name} differs in shape"
    return here, there


def assert_agreement(ours, theirs):
    here, there = read_both(ours, theirs, "poses.csv")
    gaps_m = np.hypot(here["x"] - there["x"], here["y"] - there["y"])
    early_m, pose_sigmas = gaps_m[here["t"] <= EARLY_S].max(), np.max(gaps_m / np.sqrt(here["var_x"] + here["var_y"]))
    here, there = read_both(ours, theirs, "field.csv")
    channels = [name.removesuffix("_sd") for name in here.dtype.names if name.endswith("_sd")]
    map_sigmas = np.max(
        [np.abs(here[key] - there[key]) / here[f"{name}_sd"] for name in channels for key in (name, f"{name}_sd")]
    )
    print(f"poses differ by {early_m:.0e} m in the first {EARLY_S:g} s, and by at most {gaps_m.max():.3f} m", end=" ")
    print(f"or {pose_sigmas:.2f} sd; maps by at most {map_sigmas:.2f} sd")
    assert early_m <= EARLY_TOLERANCE_M and pose_sigmas <= TOLERANCE_SIGMAS and map_sigmas <= TOLERANCE_SIGMAS


@pytest.mark.timeout(7200)
def test_a_replay_on_aarch64_agrees_with_x86(tmp_path):
    need_debian()
    folder = bench("aarch64")
    sources = copy_sources(folder / "sources")
    qemu = unpack_package("qemu-user-static") / "usr/bin/qemu-aarch64-static"
    arm = once(folder / "python", unpack_arm_python) / "root"
    pins = [f"{name}=={importlib.metadata.version(name)}" for name in SAME_VERSIONS]
    target = ["--python-version", "3.11", "--only-binary=:all:", *PLATFORMS, "--upgrade", "--target", folder / "site"]
    run(sys.executable, "-m", "pip", "install", *target, build_wheel(sources), *pins)

    drive = tmp_path / "drive"
    write_run_folder(drive, seed=1, duration_s=DRIVE_S, frames=True)
    replay = ["-m", "fieldslap", "replay", drive, "--out"]
    native = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "kernels-x86")}
    run(sys.executable, *replay, folder / "x86", cwd=sources, env=native)
    emulated = {
        "PYTHONPATH": str(folder / "site"),
        "NUMBA_CPU_NAME": "cortex-a72",
        "NUMBA_CPU_FEATURES": "",
        "MPLCONFIGDIR": str(folder / "matplotlib"),
    }
    print("replaying under emulation, which first compiles the kernels there", flush=True)
    began_s = time.monotonic()
    python = [qemu, "-cpu", "cortex-a72", "-L", arm, arm / "usr/bin/python3.11"]
    assert run(*python, "-c", "import platform; print(platform.machine())", env=emulated).strip() == "aarch64"
    run(*python, *replay, folder / "arm", cwd=folder, env=emulated)
    print(f"that took {time.monotonic() - began_s:.0f} s")
    assert_agreement(folder / "x86", folder / "arm")
