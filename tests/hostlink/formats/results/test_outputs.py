"""The guard on outputs, by itself. tests/test_nothing_is_lost.py tries it through the commands."""

import hashlib
import json
import os

import pytest

from hostlink.formats.results.outputs import LIST_NAME, Output
from hostlink.model.errors import InputError


def write(folder, inputs=(), result="result", **files):
    with Output(folder, result, inputs).staged(files) as stage:
        for name, text in files.items():
            (stage / name).write_text(text)


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != LIST_NAME}


def test_an_earlier_result_is_replaced_whole_and_nothing_else_is_touched(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, a="1", b="1")
    write(tmp_path, result="another", d="1")
    write(tmp_path, a="2", c="2")
    assert held(tmp_path) == {"notes": "mine", "a": "2", "c": "2", "d": "1"}
    listed = json.loads((tmp_path / LIST_NAME).read_text())["results"]["result"]
    assert listed == {name: [hashlib.sha256(b"2").hexdigest()] for name in "ac"}
    with pytest.raises(InputError, match="d: is in the way"):
        write(tmp_path, d="2")


def test_a_file_in_the_way_is_refused_before_the_work(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(InputError, match="a: is in the way"), Output(tmp_path, "result").staged(["a"]):
        pytest.fail("the work began")
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize(
    ("make", "cause"), [(lambda path: path.write_text("mine"), "in the way"), (os.mkdir, "folder")]
)
def test_what_comes_during_the_work_is_refused_at_the_end_and_nothing_is_replaced(tmp_path, make, cause):
    write(tmp_path, a="1")
    with pytest.raises(InputError, match=f"b: .*{cause}"), Output(tmp_path, "result").staged("ab") as stage:
        for name in "ab":
            (stage / name).write_text("2")
        make(tmp_path / "b")
    assert (tmp_path / "a").read_text() == "1" and set(os.listdir(tmp_path)) == {"a", "b", LIST_NAME}


def test_an_edited_file_is_neither_replaced_nor_deleted(tmp_path):
    write(tmp_path, a="1", b="1")
    (tmp_path / "b").write_text("9")
    with pytest.raises(InputError, match=r"b: .*has changed since"):
        write(tmp_path, a="2", b="2")
    write(tmp_path, a="3")
    assert held(tmp_path) == {"a": "3", "b": "9"}


@pytest.mark.parametrize("way", ["file", "link", "folder with a link", "linked folder"])
def test_an_input_stays_although_an_earlier_result_made_it(tmp_path, way):
    out, run = tmp_path / "out", tmp_path / "run"
    write(out, a="1", b="1")
    run.mkdir()
    (run / "link").symlink_to(out / "b")
    (tmp_path / "alias").symlink_to(out)
    read = {"file": out / "b", "link": run / "link", "folder with a link": run, "linked folder": tmp_path / "alias/b"}
    with pytest.raises(InputError, match="b: is an input"):
        write(out, [read[way]], b="2")
    write(out, [read[way]], a="2")
    assert held(out) == {"a": "2", "b": "1"}


def test_a_result_may_be_written_again_in_its_input_folder(tmp_path):
    for out in (tmp_path, tmp_path / "out"):
        for text in "12":
            write(out, [tmp_path], a=text)
        assert (out / "a").read_text() == "2"


@pytest.mark.parametrize("target", ["moved", "missing"])
def test_a_link_in_a_listed_file_s_place_is_the_user_s(tmp_path, target):
    write(tmp_path, a="1")
    (tmp_path / "a").rename(tmp_path / "moved")
    (tmp_path / "a").symlink_to(target)
    with pytest.raises(InputError, match="a: is in the way"):
        write(tmp_path, a="2")
    write(tmp_path, b="2")
    assert (tmp_path / "a").is_symlink()


def test_a_list_has_no_say_outside_its_folder_and_a_damaged_one_has_none_at_all(tmp_path):
    out = tmp_path / "out"
    write(out, a="1")
    (tmp_path / "mine").write_text("1")
    (out / "up").symlink_to(tmp_path)
    names = ["../mine", "up/mine", str(tmp_path / "mine"), "a"]
    files = dict.fromkeys(names, (hashlib.sha256(b"1").hexdigest(),))
    (out / LIST_NAME).write_text(json.dumps({"version": 1, "results": {"result": files}}))
    write(out, a="2")
    assert (tmp_path / "mine").exists()
    (out / LIST_NAME).write_text('{"version": 1, "res')
    with pytest.raises(InputError, match="a: is in the way"):
        write(out, a="3")


def test_a_command_that_died_between_two_files_can_be_run_again(tmp_path, monkeypatch):
    def die_at_b(source, target, replace=os.replace):
        if source != target and target.name == "b":
            raise KeyboardInterrupt
        replace(source, target)

    write(tmp_path, a="1", b="1", c="1")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", die_at_b)
        write(tmp_path, a="2", b="2")
    assert held(tmp_path) == {"a": "2", "b": "1", "c": "1"}
    write(tmp_path, a="3", b="3")
    assert held(tmp_path) == {"a": "3", "b": "3"}


def test_a_file_that_windows_holds_open_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    def refuse_b(source, target, replace=os.replace):
        if target.name == "b":
            raise PermissionError(13, "The process cannot access the file because it is being used by another process")
        replace(source, target)

    write(tmp_path, a="1", b="1")
    monkeypatch.setattr(os, "replace", refuse_b)
    with pytest.raises(InputError, match=r"b: .*close any program"):
        write(tmp_path, a="2", b="2")
    assert held(tmp_path) == {"a": "1", "b": "1"}
