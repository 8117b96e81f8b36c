"""Several files of one site as one survey, with each row's file, line and time, and the rows that were left out."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from calibration.survey.options import TableOptions
from calibration.survey.table import read_survey
from hostlink.model.errors import InputError
from tests.calibration.survey.surveys import on_earth

HOME = (-71.3, 48.2)
POINTS_M = np.column_stack([np.arange(40) % 8 * 20.0, np.arange(40) // 8 * 20.0])
DEGREES = on_earth(HOME, POINTS_M).tolist()
START = datetime(2024, 5, 13, 23, 58, 30, tzinfo=UTC)  # Midnight falls among the rows.
MOMENTS = [START + timedelta(seconds=7 * row) for row in range(40)]


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"day{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_survey(paths, TableOptions({"value": "depth"}, **options), Counter(), as_it_comes=True)

    return read


def table(header, cells, rows=range(40)):
    return f"lon,lat,{header}\n" + "".join(f"{DEGREES[row][0]},{DEGREES[row][1]},{cells(row)}\n" for row in rows)


def test_files_share_a_frame_and_a_unit_and_rows_keep_their_origin(read):
    first = table("depth (m),time", lambda row: f"{row + 1},{row}", range(24))
    second = "A title\n" + table("Depth_in_Feet", lambda row: (row + 1) / 0.3048, range(24, 40))
    survey = read(first, second)
    np.testing.assert_allclose(survey.positions_m, POINTS_M - (70, 40), atol=0.01)
    assert survey.columns["value"] == pytest.approx(np.arange(1, 41)) and survey.unit == "m"
    assert survey.files.tolist() == [0] * 24 + [1] * 16
    assert survey.rows.tolist() == [*range(2, 26), *range(3, 19)]
    np.testing.assert_array_equal(survey.times_s, [*range(24), *[np.nan] * 16])
    assert survey.clocks == ("seconds", None)


def test_every_row_is_kept_or_left_out_with_its_reason(read):
    text = table("depth", lambda row: {3: "", 5: -9999, 7: "1,2,3"}.get(row, 4 + row / 10)) + "0,0,4.5\n"
    survey = read(text)
    survey = survey.without(survey.rows == 2, "out of range")
    left_out = survey.left_out
    assert sorted([*survey.rows, *left_out.rows]) == list(range(2, 43)) and len(survey.positions_m) == 36
    assert list(zip(left_out.rows, left_out.reasons, strict=True)) == [
        (2, "out of range"),
        (5, "no number for depth"),
        (7, "the no-data code -9999"),
        (9, "cut short, or more cells than titles"),
        (42, "no position fix"),
    ]
    np.testing.assert_array_equal(left_out.values, [4, np.nan, -9999, np.nan, 4.5])
    np.testing.assert_allclose(left_out.positions_m[:3], POINTS_M[[0, 3, 5]] - (70, 40), atol=0.01)
    assert np.isnan(left_out.positions_m[3:]).all()


@pytest.mark.parametrize(
    ("titles", "spell", "clock"),
    [
        ("time", lambda moment: moment.timestamp(), "dates"),
        ("timestamp", lambda moment: int(moment.timestamp()) * 1000, "dates"),
        ("time", lambda moment: int(moment.timestamp()) * 10**9, "dates"),
        ("time", lambda moment: moment.timestamp() / 86400 + 25569, "dates"),
        ("time", datetime.isoformat, "dates"),
        *(
            (titles, lambda moment, form=form: moment.strftime(form), clock)
            for titles, form, clock in [
                ("Date Time", "%Y-%m-%d %H:%M:%S", "dates"),
                ("Timestamp", "%m/%d/%Y %I:%M:%S %p", "dates"),
                ("Timestamp", "%d-%b-%y %H:%M:%S", "dates"),
                ("Date", "%d/%m/%Y %H:%M:%S", "dates"),
                ("Datum,Zeit", "%d.%m.%Y,%H:%M:%S", "dates"),
                ("DATE,TIME", "%Y/%m/%d,%H%M%S.0", "dates"),
                ("GPS Time", "%H:%M:%S.000", "times of day"),
                ("UTC", "%H%M%S.00", "times of day"),
            ]
        ),
    ],
)
def test_times_read_alike_however_they_are_written(read, titles, spell, clock):
    survey = read(table(f"{titles},depth", lambda row: f"{spell(MOMENTS[row])},{row}"))
    start_s = START.timestamp() if clock == "dates" else START.timestamp() % 86400
    assert survey.times_s - start_s == pytest.approx(7 * np.arange(40), abs=1e-3) and survey.clocks == (clock,)


def test_a_temperature_or_unreadable_text_is_no_time(read):
    assert read(table("T,depth", lambda row: f"{20 + row * 7 % 5},{row}")).times_s is None
    assert read(table("time,depth", lambda row: f"45:{row + 10}.5,{row}")).times_s is None
    assert read(table("time,depth", lambda row: f"morning,{row}")).times_s is None


def test_rows_that_share_a_second_are_spread_over_it(read):
    survey = read(table("time,depth", lambda row: f"{(row + 1) // 4},{row}"))
    assert survey.times_s == pytest.approx((np.arange(40) + 1) / 4)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("x,y,depth\n1,2,3\n40,5,6\n", "relate them with --crs or --origin"),
        (table("depth (dbar)", lambda row: row), "its values are in dbar and an earlier file's in m"),
    ],
    ids=["frames", "units"],
)
def test_files_that_do_not_go_together_are_refused(read, second, cause):
    with pytest.raises(InputError, match=cause):
        read(table("depth (m)", lambda row: row), second)
