"""What every study shares: its flags, its printed tables and its section of the results page."""

import argparse
import contextlib
import io
import json
import logging
import tempfile
from pathlib import Path
from typing import NamedTuple

from fieldslap import cli
from tests.results_page import provenance, table, write_section
from tests.support import SHARED

DATA = SHARED / "data"


class Finding(NamedTuple):
    method: str
    header: tuple
    rows: list
    checks: dict  # whether each requirement is met, by its wording; the page does not show these

    def markdown(self):
        return f"{self.method}\n\n{table(self.header, self.rows)}"


def summary_of(out, *words):
    """Run a command in this process, and return its summary.json."""
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main([*map(str, words), "--out", str(out)]) == 0
    return json.loads((out / "summary.json").read_text())


def run_study(name, description, *parts, needs_data=False):
    """Run `study_NAME`, and return its exit code.

    Each part returns a Finding. It is given options with a scratch `folder`, and `seeds`, which is None by default.
    """
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, help="in place of each part's own number")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    choice.add_argument("--write", action="store_true", help=f"write the section `{name}` of docs/results.md")
    options, findings = parser.parse_args(), []
    if needs_data and not DATA.is_dir():
        print("skipped: the real recordings are not in ../shared/data")
        return 0
    logging.disable(logging.WARNING)
    for part in options.only:
        with tempfile.TemporaryDirectory() as scratch:
            options.folder = Path(scratch)
            findings.append(finding := by_name[part](options))
        checks = (f"{'met' if met else 'MISSED'}: {wording}" for wording, met in finding.checks.items())
        print(finding.markdown(), "", *checks, "", sep="\n", flush=True)
    if options.write:
        command = f"tests.studies.study_{name}" + (f" --seeds {options.seeds}" if options.seeds else "")
        write_section(name, "\n\n".join([*(finding.markdown() for finding in findings), provenance(command)]))
    return int(not all(met for finding in findings for met in finding.checks.values()))
