"""The measured sections of docs/results.md, which `make accuracy` and `make bench` write."""

import platform
import re
from pathlib import Path

from tests.support import ROOT

PAGE = ROOT / "docs" / "results.md"


def table(header, rows):
    """A Markdown table of these cells, with no final newline."""
    lines = ["| " + " | ".join(str(cell).replace("|", "\\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def provenance(module):
    """A sentence that names the command and this computer's processor."""
    details = Path("/proc/cpuinfo")
    model = re.search(r"^model name\s*: (.+)", details.read_text() if details.exists() else "", re.MULTILINE)
    return f"Measured by `python -m {module}` on {model[1].strip() if model else platform.machine()}."


def write_section(name, markdown, page=None):
    """Replace what lies between `<!-- name -->` and `<!-- /name -->` in the page."""
    page = page or PAGE
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{page} has no section between {opening} and {closing}")
    page.write_text(f"{before}{opening}\n\n{markdown.strip()}\n\n{closing}{after}", encoding="utf-8")
