import errno
import os
from pathlib import Path

import numpy as np
import pytest

from onboard.service import checkpoint_file
from onboard.service.checkpoint_file import Damaged, PoseNote, decode, encode
from onboard.service.checkpoints import GENERATIONS, CheckpointStore, Unfit

NOTE = PoseNote("boot", 1.0, 0.5, 0.25, 0.1, 0.01, 0.02, 0.0, 0.0, (0.0, 0.0, 0.0), True, False)


def numbered(number, spacing=1):
    return {"number": np.array(number), "spacing": np.array(spacing)}


def load(folder, spacing=1):
    """The number of the checkpoint that a new start with this spacing resumes, and that start's store."""
    store, restored = CheckpointStore(folder), []

    def restore(arrays):
        if arrays["spacing"] != spacing:
            raise Unfit("another spacing")
        restored.append(int(arrays["number"]))

    store.load(restore)
    return (restored or [None])[0], store


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*.ckpt")}


def test_every_kind_of_array_comes_back_exactly():
    rng = np.random.default_rng(0)
    arrays = {
        "large": rng.normal(size=(700, 400)),
        "columns first": np.asfortranarray(rng.normal(size=(3, 5))),
        "strided": np.arange(20, dtype=np.int32)[::3],
        "scalar": np.array(np.nan),
        "empty": np.zeros((0, 3)),
        "flags": np.array([True, False]),
        "names": np.array(["temp", "µT"]),
    }
    restored, note = decode(b"".join(encode(arrays, NOTE)))
    assert note == NOTE and list(restored) == list(arrays)
    for name, array in arrays.items():
        assert (restored[name].dtype, restored[name].shape) == (array.dtype, array.shape)
        np.testing.assert_array_equal(restored[name], array)


def test_any_changed_bit_or_cut_is_noticed():
    data = b"".join(encode(numbered(1), NOTE))
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]):
            with pytest.raises(Damaged):
                decode(damaged)


def test_a_damaged_checkpoint_falls_back_to_the_one_before_and_is_kept(tmp_path, caplog):
    store = CheckpointStore(tmp_path)
    for number in range(6):
        newest = store.save(numbered(number), NOTE)
    assert len(store.current()) == GENERATIONS
    newest.write_bytes(cut := newest.read_bytes()[:-9])
    (store.folder / "map-0000000007.ckpt.partial").write_bytes(b"half")
    number, store = load(tmp_path)
    assert number == 4 and "is damaged" in caplog.text and contents(store.kept_folder) == {cut}
    assert not list(store.folder.glob("*.partial"))


def test_a_map_of_another_config_is_never_overwritten_and_returns_with_its_config(tmp_path):
    store = CheckpointStore(tmp_path)
    for number in range(3):
        store.save(numbered(number), NOTE)
    originals = contents(tmp_path)
    number, store = load(tmp_path, spacing=2)
    assert number is None
    for number in range(10, 20):
        store.save(numbered(number, spacing=2), NOTE)
    assert originals < contents(tmp_path)
    assert [load(tmp_path, spacing)[0] for spacing in (1, 2, 1, 1)] == [2, 19, 2, 2]
    assert originals < contents(tmp_path)


def test_an_unmatched_map_survives_a_disk_that_was_read_only_at_the_start(tmp_path, monkeypatch):
    original = CheckpointStore(tmp_path).save(numbered(1), NOTE).read_bytes()

    def refuse(*_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", refuse)
        _, store = load(tmp_path, spacing=2)
    for number in range(5):
        store.save(numbered(number, spacing=2), NOTE)
    assert original in contents(tmp_path)


def test_a_newer_version_is_refused_by_name_and_kept(tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint_file, "VERSION", 99)
        newer = CheckpointStore(tmp_path).save(numbered(1), NOTE).read_bytes()
    number, store = load(tmp_path)
    assert number is None and "version 99 was written by a newer fieldslap" in caplog.text
    assert contents(store.kept_folder) == {newer}


def test_a_kept_copy_only_comes_back_when_asked_for(tmp_path):
    store = CheckpointStore(tmp_path)
    copy = store.keep(numbered(1), NOTE, "reset")
    assert load(tmp_path)[0] is None
    replaced = store.save(numbered(2), NOTE).read_bytes()
    (store.folder / "restore.ckpt").write_bytes(copy.read_bytes())
    assert [load(tmp_path)[0] for _ in range(2)] == [1, 1]
    assert replaced in contents(store.kept_folder) and not (store.folder / "restore.ckpt").exists()


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    store = CheckpointStore(tmp_path)
    store.save(numbered(1), NOTE)
    (store.folder / "map-0000000002.ckpt.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match="No space"):
        store.save(numbered(2), NOTE)
    assert [path.name for path in store.folder.iterdir()] == ["map-0000000001.ckpt"] and load(tmp_path)[0] == 1
