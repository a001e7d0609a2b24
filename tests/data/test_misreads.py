"""Files that could be misread in silence, and ordinary ones that are easy to refuse."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart

from snmmstudy import SNMM, InputError, read_table
from snmmstudy.run import compose
from tests.data.test_reader import CLEAN, NAMES, TEXT, assert_clean, read, with_times

ROWS = [list(NAMES), *CLEAN.to_numpy().tolist()]
SMALL = pd.DataFrame({"subject": np.repeat(["a", "b"], 3), "time": [8, 8.5, 10] * 2, "response": np.arange(6) + 0.1})


def notes(frame):
    return " ".join(frame.attrs["snmmstudy_notes"])


def workbook(folder, rows, change=lambda book: None, **options):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(folder / "data.xlsx")
    return read_table(folder / "data.xlsx", *NAMES, **options)


@pytest.mark.parametrize("delimiter, values", [(";", "950 1.020 1.250"), (";", "1.020 1.250"), ("\t", "950 1.020")])
def test_points_that_may_group_thousands(delimiter, values, tmp_path):
    text = with_times(*values.split()).replace(";", delimiter)
    with pytest.raises(InputError, match=r"'1.020'.*data.decimal"):
        read(tmp_path, text)
    assert 1020 in read(tmp_path, text, decimal="comma")["time"].tolist()
    assert 1.02 in read(tmp_path, text, decimal="point")["time"].tolist()
    assert 1020 in read(tmp_path, text[:-1] + ",5\n")["time"].tolist()


@pytest.mark.parametrize("mark", "-/.")
def test_a_year_that_may_come_first(mark, tmp_path):
    text = with_times(*(date.replace("-", mark) for date in ("21-03-01", "21-03-15", "21-04-02")))
    with pytest.raises(InputError, match="data.yearfirst"):
        read(tmp_path, text)
    assert np.ptp(read(tmp_path, text, yearfirst=True)["time"]).days == 32
    assert read(tmp_path, text, dayfirst=True)["time"].iloc[0] == pd.Timestamp("2001-03-21")


@pytest.mark.parametrize(
    "times, first",
    [(("13/02/68", "13/02/69"), 1968), (("13-Feb-68", "13-Feb-69"), 1968), (("13/02/99", "13/02/00"), 1999)],
)
def test_two_digit_years_stay_together(times, first, tmp_path):
    assert read(tmp_path, with_times(*times))["time"].dt.year.tolist() == [first, first + 1]


def test_hidden_sheets_and_charts_are_passed_over(tmp_path):
    def change(book):
        old = book.create_sheet("old", 0)
        old.append(NAMES), old.append(["x", 1, 2])
        old.sheet_state = "hidden"
        book.create_chartsheet("chart", 0).add_chart(BarChart())
        book.active = 2

    assert_clean(workbook(tmp_path, ROWS, change))
    assert len(workbook(tmp_path, ROWS, change, sheet="old")) == 1
    with pytest.raises(InputError, match="data.xlsx.*'chart' is a chart"):
        workbook(tmp_path, ROWS, change, sheet="chart")


def test_an_id_that_is_written_once(tmp_path):
    def merge(book):
        for first in range(2, len(ROWS), 12):
            book.active.merge_cells(f"A{first}:A{first + 11}")

    assert_clean(workbook(tmp_path, ROWS, merge))
    text = CLEAN.assign(subject=CLEAN["subject"].mask(CLEAN["subject"].duplicated())).to_csv(index=False)
    with pytest.raises(InputError, match="data.fill_down"):
        read(tmp_path, text)
    assert_clean(read(tmp_path, text, fill_down=True))


def test_a_formula_without_a_value_is_named(tmp_path):
    with pytest.raises(InputError, match="'response', row 3: it is a formula with no stored value"):
        workbook(tmp_path, [NAMES, ["a", 1, 2], ["a", 2, "=B3*2"]])
    assert len(workbook(tmp_path, [NAMES, ["a", 1, 2, "=B2*2"], ["Mean", "", "=C2"]])) == 1


@pytest.mark.parametrize("index", [False, True])
def test_a_blank_among_spaces_shifts_nothing(index, tmp_path):
    holed = SMALL.assign(response=SMALL["response"].mask(SMALL.index == 1), weight=70.0)
    for text in (holed.to_string(index=index, na_rep=""), holed.to_csv(sep=" ", index=False)):
        np.testing.assert_array_equal(read(tmp_path, text)["response"], holed["response"])
    with pytest.raises(InputError, match="row 3.*which is blank"):
        read(tmp_path, "subject time response weight\na 1 2 70\na 2 70\n")


@pytest.mark.parametrize("tail", ["Total,,9", "Mean,5,9", "mean (SD),5,9 (2)", "Average,5,9\nMax,9,12", "s1 Total,3,4"])
def test_summary_rows_are_no_subjects(tail, tmp_path):
    assert_clean(frame := read(tmp_path, TEXT + tail))
    assert "summaries" in notes(frame)


def test_a_subject_may_be_called_max(tmp_path):
    assert len(read(tmp_path, TEXT + "Max,1,2\nMax,2,3\n")) == len(CLEAN) + 2


def test_a_subject_called_total_can_be_kept(tmp_path):
    text = TEXT + "Total,1,2\nTotal,2,3\n"
    assert "data.keep_summaries" in notes(read(tmp_path, text))
    assert read(tmp_path, text, keep_summaries=True)["subject"].tolist().count("Total") == 2


def test_names_that_look_like_numbers_stay_as_typed():
    words = ["data.path=1e3", "data.subject=[007,true]", "data.time=1_0", "data.response=1.10", "output_dir=2024_01"]
    found = compose(["+experiment=fit", *words])
    assert (found.output_dir, found.data.path, found.data.subject) == ("2024_01", "1e3", ["007", "true"])
    assert (found.data.time, found.data.response) == ("1_0", "1.10")


@pytest.mark.parametrize(
    "page, names, decided",
    [
        ("cp1251", "Иванова Петров Сидорова", True),
        ("cp932", "田中 さくら 鈴木", True),
        ("cp1252", "Müller Conceição Ángel", True),
        ("koi8-r", "Иванова Петров", False),
        ("gbk", "张伟 王芳 李娜", False),
        ("cp950", "陳怡君 林志豪", False),
        ("cp949", "김민준 이서연", False),
        ("cp1251", "А1 Б2", False),
    ],
)
def test_code_pages_are_read_or_asked_for(page, names, decided, tmp_path):
    content = ("subject,time,response\n" + "".join(f"{name},1,2\n" for name in names.split())).encode(page)
    assert read(tmp_path, content, encoding=page)["subject"].tolist() == names.split()
    try:
        assert read(tmp_path, content)["subject"].tolist() == names.split()
    except InputError as error:
        assert not decided and "data.encoding" in str(error) and page in str(error)


def test_the_code_page_of_unused_columns_does_not_matter(tmp_path):
    assert len(read(tmp_path, "subject,time,response,note\na,1,2,김민준\n".encode("cp949"))) == 1


@pytest.mark.parametrize("name", ["ht_{}", "{}", "X{}", "ht-{}", "height at {} y"])
def test_wide_tables(name, tmp_path):
    wide = SMALL.pivot(index="subject", columns="time", values="response").rename(
        columns=lambda t: name.format(f"{t:g}")
    )
    text = wide.assign(sex=["f", "m"]).to_csv()
    with pytest.raises(InputError, match="data.wide=true"):
        read(tmp_path, text)
    frame = read(tmp_path, text, others=["sex"], wide=True).sort_values(["subject", "time"])
    assert frame.to_numpy().tolist() == SMALL.assign(sex=list("fffmmm")).to_numpy().tolist()


def test_wide_tables_with_several_measures_or_units(tmp_path):
    (path := tmp_path / "wide.csv").write_text("id,ht_1,ht_2,wt_1,wt_2\na,1,2,3,4\n")
    assert read_table(path, "id", "age", "wt", ["ht"], wide=True).to_numpy().tolist() == [
        ["a", 1, 3, 1],
        ["a", 2, 4, 2],
    ]
    with pytest.raises(InputError, match="name one of 'ht', 'wt'"):
        read_table(path, "id", wide=True)
    for header in ("0h,30min,1h", "ht_8,ht_8_5,ht_9"):
        path.write_text(f"id,{header}\na,1,2,3\n")
        with pytest.raises(InputError, match="'(30min|ht_8_5)' must give the time"):
            read_table(path, "id", wide=True)


def test_a_wide_table_gives_the_long_one_s_fit(tmp_path):
    long = CLEAN.assign(time=CLEAN.groupby("subject").cumcount().astype(float))
    wide = read(tmp_path, long.pivot(index="subject", columns="time", values="response").to_csv(), wide=True)
    first, second = (SNMM("shape_invariant", "snm", random_state=0).fit(frame) for frame in (long, wide))
    pd.testing.assert_frame_equal(first.parameters(), second.parameters(), check_exact=True)
    assert len(second.residuals()) == len(second.predict(wide)) == len(long)


def test_units_line_breaks_and_row_names(tmp_path):
    assert_clean(frame := read(tmp_path, TEXT.replace("response\n", "response\n,(years),cm\n")))
    assert "units" in notes(frame)
    for note in ("two\nlines", "many\n" * 40, "ends,\nwith, commas,\n"):
        assert_clean(read(tmp_path, CLEAN.assign(note=note, last="").to_csv(index=False)))
    for mark in " \t,":
        assert_clean(read(tmp_path, CLEAN.to_csv(sep=mark, index_label=False, quoting=2)))
    with pytest.raises(InputError, match="row 2: a quotation"):
        read(tmp_path, 'subject,time,response,note\na,1,2,"tall\nb,2,3,\nc,1,1,"short\n')
    with pytest.raises(InputError, match="'response', row 2: 'cm'"):
        read(tmp_path, TEXT.replace("response\n", "response\n007,1,cm\n"))


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt", "parquet"])
def test_other_programs_files(suffix, tmp_path):
    writer = pytest.importorskip("pyarrow" if suffix == "parquet" else "pyreadstat")
    coded = SMALL.assign(arm=[2, 2, 2, 1, 1, 1], response=[0, 1.1, -99, 3.1, 4.1, 5.1])
    holed, path = coded.replace(-99, np.nan), tmp_path / f"data.{suffix}"
    labels = {"arm": {1: "placebo", 2: "drug"}, "time": {8: "baseline", 10: "end"}}
    if suffix == "sav":
        writer.write_sav(coded, str(path), variable_value_labels=labels, missing_ranges={"response": [-99]})
    elif suffix == "dta":
        holed.astype({"response": "float32"}).to_stata(path, write_index=False, value_labels=labels)
    elif suffix == "xpt":
        writer.write_xport(holed, str(path), file_format_version=5)
    else:
        holed.assign(arm=pd.Categorical.from_codes(coded["arm"] - 1, ["placebo", "drug"])).set_index(
            "subject"
        ).to_parquet(path)
    frame = read_table(path, *NAMES, ["arm"])
    np.testing.assert_allclose(frame[["time", "response"]], holed[["time", "response"]], rtol=1e-14)
    assert frame["subject"].tolist() == list("aaabbb")
    if suffix != "xpt":
        assert list(frame["arm"].cat.categories) == ["placebo", "drug"] and frame["arm"].iloc[0] == "drug"
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=f"data.{suffix}"):
        read_table(path, *NAMES)


def test_a_zip_is_not_called_a_workbook(tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", TEXT)
    with pytest.raises(InputError, match="is a zip archive"):
        read(tmp_path, content.getvalue())
