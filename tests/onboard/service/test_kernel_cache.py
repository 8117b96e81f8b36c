"""Real numba caches, of a package small enough to compile again and again."""

import importlib
import os
import sys

import numba
import pytest

from onboard.service import kernel_cache

SOURCE = "import numba\n\n@numba.njit(cache=True)\ndef double(x):\n    return 2 * x\n"


@pytest.fixture(params=["beside the sources", "in NUMBA_CACHE_DIR"])
def start(request, tmp_path, monkeypatch):
    """A function that loads the kernel afresh, as a new process would, and says whether it came from the cache."""
    package = tmp_path / "tiny_kernels"
    package.mkdir()
    (package / "__init__.py").write_text(SOURCE)
    chosen = str(tmp_path / "cache") if request.param == "in NUMBA_CACHE_DIR" else ""
    monkeypatch.setenv("NUMBA_CACHE_DIR", chosen)
    monkeypatch.setattr(kernel_cache, "SOURCE_ROOT", package)
    monkeypatch.setattr(kernel_cache, "compile_in_pieces", lambda *_: None)  # It would compile the real package.
    monkeypatch.syspath_prepend(tmp_path)

    def load():
        monkeypatch.setattr(numba.config, "CACHE_DIR", os.environ["NUMBA_CACHE_DIR"])
        module = importlib.import_module("tiny_kernels")
        try:
            assert module.double(21) == 42
        finally:
            del sys.modules["tiny_kernels"]
        return bool(module.double.stats.cache_hits)

    assert not load()
    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_cut_or_zeroed_by_a_power_failure_is_rebuilt(start, tmp_path, suffix):
    for damage in (lambda data: data[: len(data) // 2], lambda data: bytes(len(data)), lambda _: b""):
        assert kernel_cache.remove_damaged() == 0 and start()
        (path,) = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert kernel_cache.remove_damaged() == 1 and not start()


def test_damage_inside_the_machine_code_is_found_by_its_checksum(start, tmp_path):
    kernel_cache.record_checksums()
    assert kernel_cache.remove_damaged() == 0
    (path,) = tmp_path.rglob("*.nbc")
    written, data = path.stat(), bytearray(path.read_bytes())
    data[data.index(b"\x7fELF") + 100] ^= 0xFF
    path.write_bytes(data)
    os.utime(path, ns=(written.st_atime_ns, written.st_mtime_ns))
    assert kernel_cache.remove_damaged() == 1 and not start()


def test_damage_that_only_loading_finds_is_rebuilt_but_other_errors_leave_the_cache_alone(start, tmp_path):
    with pytest.raises(ZeroDivisionError):
        kernel_cache.with_rebuild(lambda: 1 / 0)
    assert start()
    (path,) = tmp_path.rglob("*.nbi")
    path.write_bytes(path.read_bytes()[:30])
    assert not kernel_cache.with_rebuild(start) and start()


@pytest.mark.parametrize("start", ["in NUMBA_CACHE_DIR"], indirect=True)
def test_an_upgrade_of_any_source_file_compiles_the_kernels_again(start, tmp_path):
    for _ in range(2):
        with kernel_cache.prepared():
            assert start()
    (tmp_path / "tiny_kernels/constants.py").write_text("FACTOR = 3\n")
    for from_cache in (False, True):
        with kernel_cache.prepared():
            assert start() == from_cache


@pytest.mark.parametrize("start", ["in NUMBA_CACHE_DIR"], indirect=True)
def test_on_a_full_disk_the_kernels_load_from_a_copy(start, tmp_path, monkeypatch, caplog):
    (tmp_path / "run").mkdir()
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path / "run"))
    monkeypatch.setattr(kernel_cache, "ROOM_BYTES", 1e30)
    with kernel_cache.prepared():
        assert start() and list((tmp_path / "run").rglob("*.nbc")) and "full or read-only" in caplog.text
    assert not list((tmp_path / "run").iterdir())
