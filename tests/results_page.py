"""The measured sections of docs/results.md, which `make accuracy` and `make bench` write."""

from tests.support import ROOT

PAGE = ROOT / "docs" / "results.md"


def table(header, rows):
    """A Markdown table of these cells, with no final newline."""
    lines = ["| " + " | ".join(str(cell).replace("|", "\\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def write_section(name, markdown, page=PAGE):
    """Replace what lies between `<!-- name -->` and `<!-- /name -->` in the page."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{page} has no section between {opening} and {closing}")
    page.write_text(f"{before}{opening}\n\n{markdown.strip()}\n\n{closing}{after}", encoding="utf-8")
