import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snmmstudy import SNMM, FitWarning, InputError, read_table
from snmmstudy.data import cells, rows
from tests.helpers import bumps

CLEAN = bumps().replace({"subject": {"s0": "007", "s1": "7", "s2": "a", "s3": "Zoë €"}})
NAMES = ("subject", "time", "response")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
FORMS = {
    "plain.csv": TEXT.encode(),
    "tabs.tsv": TEXT.replace(",", "\t").encode(),
    "spaces.txt": CLEAN.to_csv(index=False, sep=" ").encode(),
    "decimal commas.csv": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted commas.csv": CLEAN.to_csv(index=False, decimal=",").encode(),
    "bom.csv": TEXT.encode("utf-8-sig"),
    "utf16.txt": TEXT.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked.csv": TEXT.encode("utf-16-be"),
    "windows.csv": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "mac.csv": TEXT.replace("\n", "\r").encode(),
    "title.csv": f"Response, by time; 2021\n\n{TEXT}".encode(),
    "empty rows.csv": TEXT.replace("\ns5", "\n\n,,\ns5").encode(),
    "names.csv": TEXT.replace("subject,time,response", " Subject ,TIME, Res ponse").encode(),
    "é, a=b.csv": CLEAN.sample(frac=1, random_state=0).to_csv(index=False).encode(),
}


def read(folder, content, name="data.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / name, *NAMES, **options)


def assert_clean(frame):
    found, expected = (table.sort_values(list(NAMES)).to_numpy().tolist() for table in (frame, CLEAN))
    assert found == expected


@pytest.mark.parametrize("name", FORMS)
def test_files_as_people_save_them(name, tmp_path):
    assert_clean(read(tmp_path, FORMS[name], name))


def test_a_workbook_with_a_title_on_its_second_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in [
        ["A title"],
        [],
        ["Subject", "Time", "Response"],
        *CLEAN.replace({"subject": {"7": 7}}).to_numpy().tolist(),
    ]:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    frame = read_table(tmp_path / "data.xlsx", *NAMES)
    assert_clean(frame)
    assert frame.index[0] == 4


def test_extra_rows_without_a_response_change_no_number(tmp_path):
    clean = SNMM("shape_invariant", random_state=0).fit(CLEAN)
    with pytest.warns(FitWarning, match="3 of 183 rows"):
        fit = SNMM("shape_invariant", random_state=0).fit(
            read(tmp_path, FORMS["é, a=b.csv"] + b"7,1.5,\n007,99,NA\na,3,n/a\n")
        )
    pd.testing.assert_frame_equal(fit.parameters(), clean.parameters(), check_exact=True)
    assert {"7", "007", "a"} <= set(fit.random_effects_.index)


def with_times(*times):
    return "subject;time;response\n" + "".join(f"a;{time};1\n" for time in times)


@pytest.mark.parametrize(
    "times, options",
    [
        (["2020-02-01", "2020-02-13"], {}),
        (["01/02/2020", "13/02/2020"], {}),
        (["2/1/20", "2/13/20"], {}),
        (["01.02.2020 00:00", "13.02.2020 00:00"], {}),
        (["1 Feb 2020", "February 13, 2020"], {}),
        (["01/02/2020", "2020-02-13"], {"dayfirst": True}),
    ],
)
def test_dates(times, options, tmp_path):
    expected = [datetime.datetime(2020, 2, 1), datetime.datetime(2020, 2, 13)]
    assert read(tmp_path, with_times(*times), **options)["time"].tolist() == expected


def test_clock_times(tmp_path):
    times = read(tmp_path, with_times("0:30", "12:30 AM", "1:15:00 pm", "24:00"))["time"]
    assert (times / pd.Timedelta(hours=1)).tolist() == [0.5, 0.5, 13.25, 24]


@pytest.mark.parametrize(
    "content, words",
    [
        (with_times("01/02/2020", "03/04/2020"), "row 2: '01/02/2020'.*data.dayfirst"),
        (with_times("13/02/2020", "02/14/2020"), "row 3: '02/14/2020' is not a date"),
        (with_times("12", "1,234"), "row 3: '1,234'.*data.decimal"),
        (with_times("1.5", "2.5", "3,5"), "row 4: '3,5'.*data.decimal"),
        (with_times("1", "soon"), "'time', row 3: 'soon'"),
        (with_times("1", "inf"), "row 3: 'inf'"),
        (with_times("1", "1e999"), "row 3: '1e999'"),
        ("subject,time,respons\na,1,2\n", "nearest names are 'respons'"),
        ("subject,time,response\na,1,2,5\n", "row 2: it has 4 fields"),
        ("subject,time,response,Time \n".replace("time", "TIME") + "a,1,2,3\n", "2 columns named"),
        ("subject,time,response\n", "no rows"),
        ("", "is empty"),
        (b"\x00\x01\x02\x81" * 9, "not text|nearest"),
        (b"PK\x03\x04 broken", "workbook"),
    ],
)
def test_what_cannot_be_read_is_named(content, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize("decimal, expected", [("point", 1234), ("comma", 1.234)])
def test_the_setting_decides_an_ambiguous_number(decimal, expected, tmp_path):
    assert read(tmp_path, with_times("1,234"), decimal=decimal)["time"].tolist() == [expected]


def test_too_many_rows_are_refused_before_they_are_parsed(tmp_path):
    with pytest.raises(InputError, match="more than 2,000,000 rows"):
        read(tmp_path, b"no header\n" + b"a,1,2\n" * (rows.MOST_ROWS + 200))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,"))
def test_every_float_is_read_back_exactly(values, mark):
    texts = [repr(value).replace(".", mark) for value in [*values, 0.5]]
    np.testing.assert_array_equal(cells.to_numbers("x", texts, range(len(texts)), None, [])[:-1], values)


def test_a_guessed_code_page_is_never_silent(tmp_path):
    with pytest.warns(FitWarning, match="Windows-1252.*data.encoding"):
        SNMM("shape_invariant", "snm").fit(read(tmp_path, FORMS["windows.csv"]))
    assert read(tmp_path, "subject,time,response\nЯн,1,2".encode("cp1251"), encoding="cp1251")["subject"].tolist() == [
        "Ян"
    ]


def test_missing_ids_codes_and_quotations(tmp_path):
    (tmp_path / "data.csv").write_text('subject,time,response,site,note\nNA,1,2,01,"two\nlines"\nb,1,2,10,\n')
    frame = read_table(tmp_path / "data.csv", *NAMES, ["site"])
    assert frame["subject"].isna().tolist() == [True, False] and frame["site"].tolist() == ["01", "10"]
    with pytest.raises(InputError, match="row 2: a quotation mark is never closed"):
        read(tmp_path, 'subject,time,response,note\na,1,2,"about\nb,2,3,\nc,1,1,x\n')
