"""Config as Notepad saves it, and as people paste and mistype it."""

import pytest

from hostlink.formats.common.settings import parse, read_toml
from hostlink.link.protocol.settings import LinkSettings
from hostlink.model.errors import InputError

CLEAN = '# Küche\n[area]\nx = [-1.5, 2.0]\nspacing = 0.25\n\n[serial]\nport = "/dev/bücher"\n'
TABLES = {"area": {"x": [-1.5, 2.0], "spacing": 0.25}, "serial": {"port": "/dev/bücher"}}
WINDOWS = CLEAN.replace("\n", "\r\n")
SAVED = {
    **{name: WINDOWS.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "big-endian with a mark": ("\ufeff" + WINDOWS).encode("utf-16-be"),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "from a web page": CLEAN.replace(" = ", "\u00a0= ").replace("-", "\u2212").encode(),
    "from a word processor": CLEAN.replace('"/', "\u201c/").replace('r"', "r\u201d").encode(),
    "from Markdown": f"```toml\n{CLEAN}```\n".encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_any_way_it_loads(tmp_path, name):
    (tmp_path / "run.toml").write_bytes(SAVED[name])
    assert read_toml(tmp_path / "run.toml") == TABLES


def test_a_valid_string_keeps_its_typography(tmp_path):
    (tmp_path / "run.toml").write_text('dir = "Ann\u2019s\u00a0robot"', encoding="utf-8")
    assert read_toml(tmp_path / "run.toml") == {"dir": "Ann\u2019s\u00a0robot"}


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("spacing = 0,25", "write decimals with a point"),
        ("spacing = .25", "write a digit before the point"),
        ('dir = "C:\\Users\\ann"', "put a path with backslashes in single quotes"),
        ("persist = False", "write true and false in lower case"),
        ("source = http://ann:secret@camera/", "put text in quotes"),
    ],
)
def test_a_usual_slip_gets_its_line_and_its_fix(tmp_path, line, hint):
    (tmp_path / "run.toml").write_text(f"[table]\n{line}\n")
    with pytest.raises(InputError, match=f"run.toml: not valid TOML: .*at line 2.*; {hint}$") as refusal:
        read_toml(tmp_path / "run.toml")
    assert "secret" not in str(refusal.value)


def test_a_number_in_quotes_gets_its_key_and_its_fix():
    with pytest.raises(InputError, match=r"run\.toml: ring_mb: expected a number, with no quotes around it$"):
        parse({"ring_mb": "64"}, LinkSettings, "run.toml")


@pytest.mark.parametrize("text", ["x = " + "[" * 5000, "x = " + "9" * 5000, "#" * (5 << 20)], ids=len)
def test_past_a_limit_is_bad_input(tmp_path, text):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(InputError, match=r"run\.toml: "):
        read_toml(tmp_path / "run.toml")
