"""The table of commands in docs/commands.md, from the argument parsers. `make docs` runs this to write it."""

import argparse
import re

from fieldslap.cli import COMMANDS
from tests.release.surface import parsers
from tests.support import ROOT

PAGE = ROOT / "docs" / "commands.md"
GUIDES = {
    "demo.md": "demo",
    "map.md": "map",
    "service.md": "run console install doctor send-map fetch-map",
    "ros.md": "ros",
    "#replay": "replay",
    "results.md": "bench",
    "link.md": "capture pair send-fixes",
    "viewing.md": "watch export",
    "calibration.md": "calibrate track locate",
    "refine.md": "refine",
    "survey.md": "fuse regress",
    "papers.md": "reproduce",
}
_TABLE = re.compile(r"(?<=<!-- `make docs` writes this table\. -->\n\n)(\|.*\n)*")


def _arguments(parser):
    for action in parser._actions:
        if action.help != argparse.SUPPRESS and not isinstance(action, argparse._HelpAction):
            if action.option_strings:
                yield max(action.option_strings, key=len)
            elif action.nargs != argparse.PARSER:
                yield f"{action.metavar or action.dest.upper()}{'...' * (action.nargs in ('+', '*'))}"


def table():
    guides = {name: page for page, names in GUIDES.items() for name in names.split()}
    rows = ["| Command | Job | Arguments |", "|---|---|---|"]
    for name, parser in parsers().items():
        if name:
            job = f"[{COMMANDS[name][1]}]({guides[name]})" if name in COMMANDS else ""
            arguments = " ".join(f"`{each}`" for each in _arguments(parser)).replace("|", "\\|")
            rows.append(f"| `{name}` | {job} | {arguments} |")
    return "".join(f"{row}\n" for row in rows)


def current_page():
    page, found = _TABLE.subn(lambda _: table(), PAGE.read_text(encoding="utf-8"), count=1)
    assert found, f"{PAGE} has lost the comment above its table"
    return page


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
