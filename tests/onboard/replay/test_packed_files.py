"""A small file that claims to hold a great deal is refused before it takes the memory."""

import hashlib
import json
import struct
import subprocess
import sys

import msgpack
import msgspec
import numpy as np
import pytest
import zstandard

from hostlink.recording.segments import Origin, Record
from hostlink.recording.streams import Stream
from onboard.runtime.named_arrays import pack, unpack
from tests.onboard.service.checkpoints.test_checkpoints import NOTE

BIG = 255 << 20
PIECE = 1 << 20
ABOUT = json.dumps({"tables": {}, "groups": [["temp"]]}).encode()
READ = """
import re, resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
from hostlink.recording.reader import Recording
from onboard.saved_map.file import read_map
from onboard.service.checkpoints.file import Damaged, decode
for path in sorted(Path(sys.argv[1]).iterdir()):
    try:
        if path.suffix == ".mcap":
            recording = Recording(path)
            held = [*(recording.events() if recording.has_inputs else ()), *recording.maps()]
            print("refused" if recording.counts and not held else "read", path.name)
        else:
            read_map(path) if path.suffix == ".fsmap" else decode(path.read_bytes())
            print("read", path.name)
    except (ValueError, Damaged) as error:
        print("refused", path.name, error)
print(re.search(r"VmHWM:\\s+(\\d+)", Path("/proc/self/status").read_text())[1])
"""


def squeezed(head, fill, tail=b"", size=BIG):
    compressor = zstandard.ZstdCompressor(level=1).compressobj(len(head) + size + len(tail))
    pieces = [head, *[fill * PIECE] * (size // PIECE), tail]
    return b"".join(map(compressor.compress, pieces)) + compressor.flush()


def big_array(name):
    return b"\x94" + msgpack.packb(name) + b"\xa3|u1" + msgpack.packb([BIG]) + b"\xc6" + BIG.to_bytes(4)


def checkpoint(shape, stream):
    header = msgspec.json.encode({"note": NOTE, "arrays": [["z", "|u1", shape]]})
    body = b"FSLAPMAP\2\0\0\0" + b"".join(struct.pack("<I", len(each)) + each for each in (header, stream, b""))
    return body + hashlib.sha256(body).digest()


def write_record(folder, name, number, data):
    stream = Stream(scratch := folder.parent, name)
    stream.append(Origin("log", 1), "junk", Record(0, 0.0, data))
    stream.close()
    next(scratch.glob("*.mcap")).rename(folder / f"{name}-{number}.mcap")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_maps_checkpoints_and_recordings_that_unpack_to_far_more_are_refused_in_little_memory(tmp_path):
    (folder := tmp_path / "files").mkdir()
    about = b"\x92" + msgpack.packb(["about", "|u1", [len(ABOUT)], ABOUT])
    maps = {
        "one-array": squeezed(b"\x91" + big_array("z"), b"\0"),
        "long-shape": squeezed(b"\x91\x94\xa1z\xa3|u1\xdd" + BIG.to_bytes(4), b"\0", b"\xc4\0"),
        "long-name": squeezed(b"\x91\x94\xdb" + BIG.to_bytes(4), b"z"),
        "many-arrays": squeezed(b"\xdd" + BIG.to_bytes(4), b"\x90"),
        "long-about": squeezed(b"\x91" + big_array("about"), b"["),
        "only-lattices": squeezed(about + big_array("lattices/z"), b"\1"),
        "large-ground": squeezed(about + big_array("ground/samples/poses"), b"\1"),
    }
    for name, data in maps.items():
        (folder / f"{name}.fsmap").write_bytes(b"FSLAPSIT\1\0\0\0" + data)
    (folder / "huge.ckpt").write_bytes(checkpoint([1 << 40], zstandard.compress(b"\0")))
    (folder / "filled.ckpt").write_bytes(checkpoint([1 << 29], squeezed(b"", b"\xff", size=513 << 20)))
    lists = b"\xdd" + (30 << 20).to_bytes(4) + b"\x90" * (30 << 20)
    write_record(folder, "maps", 1, b"\x93\xa6health\x00\x81\xa1z" + lists)
    write_record(folder, "maps", 2, b"\x99\xa3map\x00\xc3" + lists.replace(b"\x90", b"\0") + b"\x90" * 5)
    write_record(folder, "inputs", 1, b"\x93\xa7session\x00\x81\xa1z" + lists)
    assert max(path.stat().st_size for path in folder.iterdir()) < 50_000

    done = subprocess.run([sys.executable, "-c", READ, folder], capture_output=True, text=True, timeout=120, check=True)
    *verdicts, peak_kb = done.stdout.splitlines()
    assert [verdict.split()[0] for verdict in verdicts] == ["refused"] * 12, verdicts
    assert int(peak_kb) < 400_000


def test_arrays_come_back_exactly_and_a_cut_anywhere_is_noticed():
    rng = np.random.default_rng(0)
    arrays = {
        "large": rng.normal(size=(300, 70)),
        "scalar": np.array(3),
        "empty": np.zeros((0, 3)),
        "flag": np.ones(2, bool),
    }
    data = pack(arrays)
    for name, array in unpack(data, 1 << 20).items():
        np.testing.assert_array_equal(array, arrays[name], strict=True)
    for length in [*range(0, len(data), 9973), *range(len(data) - 6, len(data))]:
        with pytest.raises(ValueError, match=r"cut short|size"):
            unpack(data[:length], 1 << 20)
