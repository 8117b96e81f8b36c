import errno
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.service.checkpoints import file
from onboard.service.checkpoints.file import Damaged, Encoder, PoseNote, decode
from onboard.service.checkpoints.store import GENERATIONS, CheckpointStore, ConfigMismatch

NOTE = PoseNote("boot", 1.0, 0.5, 0.25, 0.1, 0.01, 0.02, 0.0, 0.0, (0.0, 0.0, 0.0), False)


def numbered(number, spacing=1):
    return {"number": np.array(number), "spacing": np.array(spacing)}


def load(folder, spacing=1):
    """The number of the checkpoint that a new start with this spacing resumes, and that start's store."""
    store, restored = CheckpointStore(folder), []

    def restore(arrays):
        if arrays["spacing"] != spacing:
            raise ConfigMismatch("another spacing")
        restored.append(int(arrays["number"]))

    def remake(path, arrays, note, cause):
        raise cause

    store.load(restore, remake, lambda: False)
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
    restored, note, _ = decode(b"".join(Encoder().encode(arrays, NOTE)))
    assert note == NOTE and list(restored) == list(arrays)
    for name, array in arrays.items():
        assert (restored[name].dtype, restored[name].shape) == (array.dtype, array.shape)
        np.testing.assert_array_equal(restored[name], array)


@given(st.lists(st.tuples(st.integers(0, 150), st.lists(st.integers(0, 149)), st.booleans()), min_size=1, max_size=6))
def test_arrays_that_grow_shrink_change_and_come_and_go_are_followed_exactly(steps):
    encoder, data, values = Encoder(), b"", np.arange(150.0)
    for length, flipped, other in steps:
        values[flipped] *= -1
        arrays = {"values": values[:length], **({"other": values[::2]} if other else {})}
        data += b"".join(encoder.encode(arrays, NOTE))
        restored = decode(data).arrays
        assert {name: array.tobytes() for name, array in restored.items()} == {
            name: array.tobytes() for name, array in arrays.items()
        }


def test_a_later_checkpoint_writes_little_more_than_what_changed(tmp_path):
    store, values = CheckpointStore(tmp_path), np.random.default_rng(0).normal(size=(1000, 200))
    whole = store.save({"values": values}, NOTE).stat().st_size
    values[700:705, 90:95] += 1
    path = store.save({"values": values}, NOTE)
    assert store.bytes_written == path.stat().st_size < 1.005 * whole
    np.testing.assert_array_equal(decode(path.read_bytes()).arrays["values"], values)


def test_any_changed_bit_or_cut_falls_back_to_the_checkpoint_before_it():
    encoder = Encoder()
    encoded = [b"".join(encoder.encode(numbered(number), NOTE)) for number in range(2)]
    data = b"".join(encoded)
    assert decode(data).arrays["number"] == 1
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]):
            if place < len(encoded[0]):
                with pytest.raises(Damaged):
                    decode(damaged)
            else:
                assert decode(damaged).arrays["number"] == 0


def test_a_cut_checkpoint_is_reported_and_its_file_is_not_added_to(tmp_path, caplog):
    store = CheckpointStore(tmp_path)
    for number in range(3):
        path = store.save(numbered(number), NOTE)
    path.write_bytes(path.read_bytes()[:-9])
    number, restarted = load(tmp_path)
    assert number == 1 and "cut short or damaged" in caplog.text
    for number, saver in ((5, store), (6, restarted)):
        saver.save(numbered(number), NOTE)
        assert load(tmp_path)[0] == number


def test_a_damaged_file_falls_back_to_the_one_before_and_is_kept(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("onboard.service.checkpoints.store.LEAST_APPENDED_BYTES", 1000)
    store = CheckpointStore(tmp_path)
    paths = [store.save(numbered(number), NOTE) for number in range(20)]
    assert len(store.current()) == GENERATIONS < len(set(paths)) < len(paths)
    paths[-1].write_bytes(cut := paths[-1].read_bytes()[:99])
    (store.folder / "map-0000000077.ckpt.partial").write_bytes(b"half")
    number, store = load(tmp_path)
    assert number == paths.index(paths[-1]) - 1 and "is damaged" in caplog.text and contents(store.kept_folder) == {cut}
    assert not list(store.folder.glob("*.partial"))


def test_a_map_of_another_config_is_never_overwritten_and_returns_with_its_config(tmp_path, monkeypatch):
    monkeypatch.setattr("onboard.service.checkpoints.store.LEAST_APPENDED_BYTES", 0)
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
    monkeypatch.setattr("onboard.service.checkpoints.store.LEAST_APPENDED_BYTES", 0)
    for number in range(20):
        store.save(numbered(number, spacing=2), NOTE)
    assert original in contents(tmp_path)


def test_a_newer_version_is_refused_by_name_and_kept(tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(file, "VERSION", 99)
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
    CheckpointStore(tmp_path).save(numbered(1), NOTE)
    store = CheckpointStore(tmp_path)
    (store.folder / "map-0000000002.ckpt.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match="No space"):
        store.save(numbered(2), NOTE)
    assert [path.name for path in store.folder.iterdir()] == ["map-0000000001.ckpt"] and load(tmp_path)[0] == 1
