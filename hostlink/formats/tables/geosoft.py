"""Geosoft XYZ: text with `/` before its comments and titles, and a heading such as `Line 10` over each line."""

import re
from collections.abc import Iterator

from hostlink.formats.tables.delimited import TextRows
from hostlink.formats.tables.text import Block

_HEADING = r'(?P<kind>line|tie|trend|base|test|random|special)[ \t,;"]+(?P<name>[a-z]?\d[\w.:-]*)[ \t,;"]*'
# Starting at a line end, and not at ^, lets the search skip the rows quickly.
_NOT_A_ROW = re.compile(rf'\n[ \t"]*+(?=[/a-z])(?:/(?P<comment>.*)|{_HEADING})(?=\n)', re.IGNORECASE)
_DATE = re.compile(r'/\s*date[\s,;]+([^\s,;"]+)', re.IGNORECASE)


def is_geosoft(start: str) -> bool:
    kinds = {(match["kind"] or "").lower() for match in _NOT_A_ROW.finditer("\n" + start)}
    return bool(kinds & {"line", "tie"} or re.match(r"\s*/[\s=-]", start))


class GeosoftRows(TextRows):
    def blocks(self) -> Iterator[Block]:
        """Split the text at its headings, and mark its comments as any other table's are."""
        for number, text in super().blocks():
            start = 0
            for match in _NOT_A_ROW.finditer("\n" + text.removesuffix("\n") + "\n"):
                if rows := text[start : match.start()]:
                    yield number, rows
                number, start = number + rows.count("\n"), match.end()
                comment = match["comment"]
                if comment is None:
                    self.headings.setdefault("line", []).append((number, f"{match['kind'].title()} {match['name']}"))
                elif date := _DATE.match(comment):
                    self.headings.setdefault("date", []).append((number, date[1]))
                elif not comment.startswith("/") and any(map(str.isalpha, comment)):
                    yield number, f"#{comment}\n"
                number += 1
            if text[start:]:
                yield number, text[start:]
