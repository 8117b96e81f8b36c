"""The guard on every command's output: it replaces only what an earlier result lists as its own, and never an input.

A folder that a command wrote to holds a hidden list of each result's files, with their SHA-256 digests. A file that is
not on the list, or that has changed since, is the user's.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from hostlink.formats.common.atomic import sync_folder, write_and_close
from hostlink.model.errors import InputError

LIST_NAME = ".fieldslap-files.json"
_LIST_VERSION = 1
_STAGE_PREFIX = ".unfinished-"

_Digests = dict[str, list[str]]  # by file name. A file has two only while it is being replaced


class _List(msgspec.Struct):
    version: int
    results: dict[str, _Digests]


class Output:
    """The files of one result in `folder`. File names are relative to it, with forward slashes.

    `result` is its name on the list. `inputs` are the files and folders that the command reads. `recognise` names the
    files of an earlier such result that is on no list, as in a folder from an earlier release. With
    `overrides_list`, what it names may be replaced whatever the list says.
    """

    def __init__(
        self,
        folder: Path,
        result: str,
        inputs: Iterable[Path | None] = (),
        recognise: Callable[[], Iterable[str]] = tuple,
        overrides_list: bool = False,
    ) -> None:
        self.folder = folder
        self._result, self._recognise, self._overrides_list = result, recognise, overrides_list
        self._inputs = [path for path in inputs if path is not None]

    def check(self, names: Iterable[str], stage: Path | None = None) -> None:
        """Raise InputError unless all these files may be written.

        A file with the same bytes as its replacement in `stage` is not in the way, since nothing would be lost.
        """
        own, is_input = self._own(), self._input_test()
        for name in names:
            path = self.folder / name
            if blocker := next((each for each in path.parents if os.path.lexists(each) and not each.is_dir()), None):
                raise InputError(f"{blocker}: cannot be the output folder: it is a file")
            if not os.path.lexists(path):
                continue
            if path.is_dir():
                raise InputError(f"{path}: is a folder, where a file must be written")
            if is_input(path):
                raise InputError(f"{path}: is an input, and the output would replace it; name a new file or folder")
            digest = _digest(path)
            if digest in own.get(name, ()) or (digest and stage and digest == _digest(stage / name)):
                continue
            cause = (
                "it has changed since fieldslap wrote it" if name in own else "no earlier result of this kind lists it"
            )
            raise InputError(f"{path}: is in the way, and {cause}; move it, or name a new file or folder")

    def is_listed_by_another(self, name: str) -> bool:
        return any(name in files for result, files in self._read_list().items() if result != self._result)

    @contextmanager
    def staged(self, names: Iterable[str] = (), keep: Callable[[str], bool] = lambda _: False) -> Iterator[Path]:
        """A scratch folder whose files move into place if the block succeeds. Otherwise nothing changes.

        `names` are checked at once, and all that was written is checked at the end. The earlier result's other files
        are then deleted, except for inputs, those that have changed, and those for which `keep` is true.
        """
        self.check(names)
        with _scratch_folder(self.folder) as stage:
            yield stage
            self._move_in(stage, keep)

    def _move_in(self, stage: Path, keep: Callable[[str], bool]) -> None:
        new = {name: [_digest(stage / name)] for name in files_in(stage)}
        self.check(new, stage)
        own, is_input = self._own(), self._input_test()
        rest = {name: digests for name, digests in own.items() if name not in new and (self.folder / name).exists()}
        stale = [
            name
            for name, digests in rest.items()
            if not keep(name) and not is_input(self.folder / name) and _digest(self.folder / name) in digests
        ]
        replaced = [name for name in new if (self.folder / name).exists()]
        for name in (*replaced, *stale):  # all that can fail comes before the first replacement
            _check_is_not_open(self.folder / name)
        for name in new:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name in replaced:  # so that a power cut leaves the old file or the new one
            write_and_close((stage / name).open("ab"), ())
        # Until the last file is in place the list has both results, so the command can be run again after a crash.
        self._write_list(stage, rest | {name: [*own.get(name, ()), *digests] for name, digests in new.items()})
        for name in new:
            os.replace(stage / name, self.folder / name)
        for name in stale:
            (self.folder / name).unlink()
            del rest[name]
        sync_folder(self.folder)
        self._write_list(stage, rest | new)

    def _own(self) -> _Digests:
        """The earlier result's files. A list may come from anywhere, so names that lead out of the folder are void."""
        results = self._read_list()
        own = results.get(self._result)
        if self._overrides_list:
            own = (own or {}) | {name: [_digest(self.folder / name)] for name in self._recognise()}
        elif own is None:
            listed = {name: digests for files in results.values() for name, digests in files.items()}
            own = {name: listed.get(name) or [_digest(self.folder / name)] for name in self._recognise()}
        folder = Path(os.path.realpath(self.folder))
        return {
            name: [digest for digest in digests if digest]
            for name, digests in own.items()
            if "\0" not in name and folder in Path(os.path.realpath((folder / name).parent), "file").parents
        }

    def _input_test(self) -> Callable[[Path], bool]:
        """An input folder stands for what its links point to, and for all within it unless the output goes there."""
        out = Path(os.path.realpath(self.folder))
        folders = [path.resolve() for path in self._inputs if path.is_dir()]
        links = [path for folder in folders for path in folder.iterdir() if path.is_symlink()]
        files = [path for path in (*self._inputs, *links) if path.is_file()]
        folders = [folder for folder in folders if not out.is_relative_to(folder)]
        return lambda path: (
            path.exists() and (any(map(path.samefile, files)) or any(map(path.resolve().is_relative_to, folders)))
        )

    def _read_list(self) -> dict[str, _Digests]:
        path = self.folder / LIST_NAME
        try:
            listed = msgspec.json.decode(path.read_bytes(), type=_List)
        except (OSError, ValueError, msgspec.DecodeError):  # with no list, nothing is taken on trust
            return {}
        if listed.version > _LIST_VERSION:
            raise InputError(f"{path}: version {listed.version} was written by a newer fieldslap")
        return listed.results

    def _write_list(self, stage: Path, files: Mapping[str, list[str]]) -> None:
        results = self._read_list() | {self._result: dict(files)}
        text = msgspec.json.format(msgspec.json.encode(_List(_LIST_VERSION, results)))
        write_and_close((stage / LIST_NAME).open("wb"), [text, b"\n"])
        os.replace(stage / LIST_NAME, self.folder / LIST_NAME)


@contextmanager
def _scratch_folder(folder: Path) -> Iterator[Path]:
    """A hidden folder within `folder`, for the length of the block. Folders made for it go too, if they are empty."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_STAGE_PREFIX, dir=folder))
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: cannot be the output folder: {cause}") from error
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        for each in made:
            with suppress(OSError):  # not empty, since the block succeeded
                each.rmdir()


def files_in(folder: Path, within: str = "") -> list[str]:
    """The names of all files under `folder / within`, relative to `folder`."""
    paths = (path for path in (folder / within).rglob("*") if not path.is_dir() and path.name != LIST_NAME)
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _digest(path: Path) -> str:
    """Empty for anything but a plain file, since fieldslap writes nothing else."""
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check_is_not_open(path: Path) -> None:
    """Windows cannot replace a file that a spreadsheet has open, and refuses this rename too. Unix ignores it."""
    try:
        os.replace(path, path)
    except PermissionError as error:
        raise InputError(f"{path}: cannot be replaced; close any program that has it open") from error
