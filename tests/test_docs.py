"""The manual against the product: its links lead somewhere, and it names every command, key and public name."""

import re
import tomllib
import typing

import msgspec
import pytest

import fieldslap
from fieldslap.cli import COMMANDS
from onboard.config import Config, load_config
from tests import commands_page
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def keys(table):
    for field in msgspec.structs.fields(table):
        yield field.name
        for kind in (field.type, *typing.get_args(field.type)):
            if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
                yield from keys(kind)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    written = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", written):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for path in re.findall(r"`((?:onboard|hostlink|calibration|tests)/[\w/]+\.py)`", written):
        assert (ROOT / path).exists(), path


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_command_and_public_name_is_listed():
    assert [name for name in COMMANDS if f"| `{name}` |" not in text("commands.md")] == []
    assert [name for name in fieldslap.__all__ if f"`{name}`" not in text("api.md")] == []


def test_the_table_of_commands_is_current():
    assert text("commands.md") == commands_page.current_page(), "run `make docs`"


def test_every_config_key_is_described():
    code = " ".join(span for page in PAGES for span in re.findall(r"`([^`\n]+)`", page.read_text(encoding="utf-8")))
    assert set(keys(Config)) - set(re.findall(r"\w+", code)) == set()


def test_the_config_examples_load():
    examples = re.findall(r"```toml\n(.*?)```", text("config.md"), re.DOTALL)
    configs = [load_config([], tomllib.loads(example)) for example in examples]
    assert configs[0].area.spacing == 0.2
    assert configs[1].trend.noise == 0.02
