"""A table saved any way that people save one gives the clean file's numbers, or a message that names the cause."""

import csv
import gzip
import time
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hostlink.formats.tables import TableReader, TableWriter, read_columns, write_table
from hostlink.model.errors import InputError

ROWS = [(0.25 * n, 20.125 + n / 8, -1.5 * n) for n in range(30)]
LINES = ["t,temp,höhe", *(f"{t:.2f},{temp:.3f},{height:.2f}" for t, temp, height in ROWS)]
CLEAN = "\n".join(LINES) + "\n"
BODY = CLEAN.partition("\n")[2]


def each_line(change):
    return "".join(change(line) + "\n" for line in LINES)


SAVED = {
    "clean": CLEAN,
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "gzip": gzip.compress(CLEAN.encode()),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: ",".join(f'"{c.replace(".", ",")}"' for c in line.split(","))),
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " ,  "),
    "upper case": CLEAN.upper(),
    "title case": "T,Temp,Höhe\n" + BODY,
    "unit in the header": "t (s),temp,höhe\n" + BODY,
    "row of units": "t,temp,höhe\ns,°C,m\n" + BODY,
    "row of dashes": "t,temp,höhe\n-,-,-\n" + BODY,
    "title": "Survey of the lab, 3 May\nt is in seconds,,\n,,\n" + CLEAN,
    "numpy's header": "# " + CLEAN,
    "comments": "# t in seconds\n" + CLEAN.replace("\n1.00", "\n# battery changed\n1.00"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": each_line(lambda line: line + ",,"),
    "row numbers": "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(LINES)),
    "pandas' row numbers": "".join(f"{n - 1 if n else 'Unnamed: 0'},{line}\n" for n, line in enumerate(LINES)),
    "column of notes": each_line(lambda line: line + (",note" if line[0] == "t" else ',"by the door,\nfacing ""N"""')),
    "header repeated": CLEAN.replace("\n1.00", "\n" + LINES[0] + "\n1.00"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "no last line end": CLEAN.rstrip(),
    "cut between cells": CLEAN + "7.50,23.8",
    "cut in the last cell": CLEAN + "7.50,23.875,-4",
    "zeros left by a power cut": CLEAN + "\0" * 100_000,
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("name", SAVED)
def test_saved_any_way_it_reads_like_the_clean_file(saved, name):
    counts = Counter()
    columns = read_columns(saved(SAVED[name]), ("t",), others=True, counts=counts)
    assert list(columns) == ["t", "temp", "höhe"]
    assert list(zip(*columns.values(), strict=True)) == ROWS
    assert counts == ({"table.csv: cut last line": 1} if name.startswith("cut") else {})


def test_columns_are_found_by_name_and_others_ignored(saved):
    columns = read_columns(saved("id,Y,battery,X\nA7,2,11.9,1\n"), ("x", "y"), ("heading",))
    assert {name: values.tolist() for name, values in columns.items()} == {"x": [1], "y": [2]}


def test_capital_t_can_be_a_temperature(saved):
    columns = read_columns(saved("T,t\n21.5,3\n"), ("t",), others=True)
    assert (columns["t"][0], columns["T"][0]) == (3, 21.5)


@pytest.mark.parametrize(("last", "kept"), [("52", False), ("5290", True), ("0", True)])
def test_a_cut_count_of_ticks_is_not_taken_for_motion(saved, last, kept):
    text = "t,right\n" + "".join(f"{n},{5000 + 10 * n}\n" for n in range(29)) + f"29,{last}"
    assert len(read_columns(saved(text), ("t", "right"))["t"]) == 29 + kept


@pytest.mark.parametrize(
    "spell",
    [
        lambda moment: moment.isoformat(),
        lambda moment: moment.isoformat().replace("+00:00", "Z"),
        lambda moment: moment.astimezone(timezone(timedelta(hours=5.5))).isoformat(),
        lambda moment: moment.strftime("%Y-%m-%d %H:%M:%S.%f"),
        lambda moment: moment.strftime("%Y/%m/%d %H:%M:%S,%f"),
        lambda moment: moment.strftime("%Y%m%dT%H%M%S.%fZ"),
    ],
)
def test_iso_times_are_seconds_since_1970_in_any_local_zone(saved, monkeypatch, spell):
    times_s = [1_711_846_799.5 + 0.25 * n for n in range(5)]  # Europe's clocks change among these
    path = saved("t;v\n" + "".join(f"{spell(datetime.fromtimestamp(t, UTC))};1\n" for t in times_s))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST")
        time.tzset()
        read_s = read_columns(path, ("t",))["t"].tolist()
    time.tzset()
    assert read_s == times_s


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("t;v\n0;1,234\n1;2,5\n", [1.234, 2.5]),
        ('t,v\n0,"1,234"\n1,2.5\n', [1234, 2.5]),
        ("t;v\n0;1.234\n1;1.234,5\n", [1234, 1234.5]),
        ("t;v\n0;1 234,5\n1;1,5E-3\n", [1234.5, 0.0015]),
        ("t,v\n0,1.234\n1,2.000\n", [1.234, 2]),
    ],
)
def test_a_column_s_own_cells_settle_its_decimal_mark(saved, text, values):
    assert read_columns(saved(text), ("t", "v"))["v"].tolist() == values


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t\tv\n0\t1,234\n", "line 2: column v: '1,234' could be 1.234 or 1234"),
        ("t,v\n01/02/2024 10:00,1\n", "line 2: column t: the date '01/02/2024 10:00' is not ISO 8601"),
        ("t,v\n0,5,1,5\n", "line 2: 4 cells under a header of 2 (with decimal commas"),
        ("t (cm),v\n0,1\n", "column t (cm): cm is not a unit of time"),
        ("t,v\ns,deg/s\n0,1\n", "column v: deg/s is not a unit of speed"),
        ("t,v,v\n0,1,2\n", "two columns are named v"),
        ("t,vv\n0,1\n", "missing column v (is vv a misspelling?)"),
        ("0,1\n1,1\n", "no header row"),
        ("t,v\n", "no rows below the header"),
        ("", "the file is empty"),
        ("t,v\n0,1\n\n1,nan\n", "line 4: column v: 'nan' is not a finite number"),
        ("t,v\n0,1_0\n", "line 2: column v: '1_0' is not a finite number"),
        ("t,v\n0,1e300\n", "line 2: column v: 1e300 is past the limit"),
        (b"PK\x03\x04\x14\x00", "a spreadsheet workbook"),
        (gzip.compress(b"t,v\n0,1\n")[:-9], "archive that cannot be unpacked"),
        ("t,v\n0," + "1" * 70_000 + "\n", "line 2: longer than the limit"),
        ("t,v," + ",".join(f"c{n}" for n in range(1100)) + "\n", "1102 columns, past the limit of 1024"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_broken_is_refused_by_its_cause(saved, content, cause):
    path = saved(content)
    with pytest.raises(InputError) as refusal:
        read_columns(path, ("t", "v"))
    assert str(refusal.value).startswith(f"{path}: ")
    assert cause in str(refusal.value)


def test_too_many_rows_or_bytes_are_refused_before_any_row_is_read(saved):
    with pytest.raises(InputError, match="more than the limit of 20 lines"):
        TableReader(saved(CLEAN), ("t",), max_lines=20)
    with (path := saved(CLEAN)).open("r+b") as file:
        file.truncate(3 << 30)
    with pytest.raises(InputError, match="larger than the limit of 2 GB"):
        TableReader(path, ("t",))


def test_a_bad_row_or_cell_is_skipped_counted_and_named(saved, caplog):
    lines = [*LINES]
    lines[3], lines[5], lines[6] = "oops,1,2", "1.00,#DIV/0!,2", "1.25,,2"
    counts = Counter()
    columns = read_columns(saved("\n".join(lines) + "\n"), ("t",), others=True, counts=counts)
    assert counts == {"table.csv: bad row": 1, "table.csv: bad cell": 1}
    assert len(columns["t"]) == 29
    assert columns.lines[np.isnan(columns["temp"])].tolist() == [6, 7]
    assert "line 4: column t: 'oops'" in caplog.text
    assert "line 6: column temp: '#DIV/0!'" in caplog.text


def test_a_table_of_mostly_bad_rows_is_refused_without_a_flood_of_warnings(saved, caplog):
    with pytest.raises(InputError, match=r"line 2: column v is empty; 21 of the first 21 rows are bad"):
        read_columns(saved("t,v\n" + "1,\n" * 500), ("t", "v"), counts=Counter())
    assert not caplog.records


@given(st.lists(st.tuples(*[st.floats(-1e15, 1e15) | st.sampled_from([1.234, 100.125])] * 2), min_size=1))
def test_what_is_written_reads_back_to_the_bit(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_table(path, ("t", "v"), rows)
    assert list(zip(*read_columns(path, ("t", "v")).values(), strict=True)) == rows


@given(st.binary(max_size=60) | st.text('tv,;\t "#.-019e\n\r\0', max_size=60).map(str.encode), st.integers(0, 80))
def test_damage_anywhere_gives_finite_rows_or_a_message(tmp_path_factory, damage, place):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(CLEAN.encode()[:place] + damage + CLEAN.encode()[place:])
    try:
        columns = read_columns(path, ("t",), others=True, counts=Counter())
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert np.isfinite(columns["t"]).all()
        assert columns["t"][-1] == ROWS[-1][0]


def test_written_text_is_no_formula_and_stays_in_its_cell(tmp_path):
    write_table(tmp_path / "names.csv", ("=1+1", " @A1", "-2", 'a,"b"', "two\nlines"), [(-2.5, None, np.nan, 3, 4)])
    with (tmp_path / "names.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=1+1", "' @A1", "'-2", 'a,"b"', "two\\nlines"],
            ["-2.5", "", "", "3", "4"],
        ]


ODDITIES = [
    "",
    "# note,1,2",
    ",,",
    "t,name,v",
    "1,a",
    "1,a,2,3",
    "1,a,nan",
    '1,"a,\nb",2',
    '1,"a,2',
    '1, "a",2',
    "1,a,1e99",
]


@pytest.mark.parametrize("seed", range(8))
def test_loading_by_blocks_gives_what_reading_row_by_row_gives(saved, monkeypatch, seed):
    monkeypatch.setattr("hostlink.formats.tables.text._PIECE_CHARS", 300)
    monkeypatch.setattr("hostlink.formats.tables.delimited._QUICK_BLOCK_CHARS", 300)
    rng, name = np.random.default_rng(seed), ['"a b"', " c "][seed % 2]
    lines = [f"{row},{name},{rng.normal():.4f}" for row in range(2000)]
    for row, oddity in zip(rng.choice(range(500, 1950), len(ODDITIES), replace=False), ODDITIES, strict=True):
        lines[row] = oddity
    path = saved("\n".join(["t (ms),name,v", *lines]).replace(",", ",;\t "[seed // 2])[:-2])
    by_rows, by_blocks = Counter(), Counter()
    with TableReader(path, ("t", "name", "v"), text=["name"], counts=by_rows) as table:
        expected = [(table.line, *row.values()) for row in table]
    columns = read_columns(path, ("t", "name", "v"), text=["name"], counts=by_blocks)
    assert list(zip(columns.lines, *columns.values(), strict=True)) == expected and by_blocks == by_rows


def test_a_whole_last_line_may_omit_the_cells_that_the_others_omit(saved):
    assert len(read_columns(saved("t,v,note\n0,1.5\n1,2.5\n2,3.5"), ("t", "v"))["v"]) == 3


@given(st.text(max_size=6), st.lists(st.tuples(st.floats(), st.floats()), max_size=4))
def test_a_block_holds_what_its_rows_would(tmp_path_factory, name, rows):
    paths = [tmp_path_factory.getbasetemp() / each for each in ("block.csv", "rows.csv")]
    with TableWriter(paths[0], "abcd") as table:
        table.write_block((3, name), np.reshape(rows, (-1, 2)))
    write_table(paths[1], "abcd", [(3, name, *row) for row in rows])
    block, each = (list(csv.reader(path.read_text("utf-8").splitlines()))[1:] for path in paths)
    assert [row[:2] for row in block] == [row[:2] for row in each]
    assert [[cell and float(cell) for cell in row[2:]] for row in block] == [
        [cell and float(cell) for cell in row[2:]] for row in each
    ]
