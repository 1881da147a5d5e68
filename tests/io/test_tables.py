import csv
import datetime
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning
from finn.core.errors import collect_warnings
from finn.io import read_table

CLEAN = "subject,condition,age\n007,NA,31.5\n008,träge,\n"


def read(tmp_path, content, encoding="utf-8", **options):
    (tmp_path / "table.csv").write_bytes(content.encode(encoding))
    return read_table(tmp_path / "table.csv", **options)


def assert_clean(table):
    assert table[["subject", "condition"]].to_numpy().tolist() == [["007", "NA"], ["008", "träge"]]
    np.testing.assert_array_equal(table["age"], [31.5, np.nan])
    assert table.shape == (2, 3)


@pytest.mark.parametrize("required", [(), ["subject", "condition"]])
@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace("\n", "\r"), "utf-16-be"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace("age\n", "age\n,-,[years]\n"), "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("My study, 2026\n\n" + CLEAN.replace("\n", "\n,,\n"), "utf-8"),
        (CLEAN.replace("subject,condition", " SUBJECT ,Con\xa0dition"), "utf-32"),
        ("Study;Lab 3;;\n;;;\n" + CLEAN.replace(",", ";").replace("\n", ";\n"), "utf-8"),
        (CLEAN.replace("008", "subject,condition,age\n\ufeff008"), "utf-8"),
        ("Title,,,\n" + CLEAN.replace(",", " , ").replace("\n", ",\n"), "utf-8"),
    ],
)
def test_ordinary_variants_give_the_clean_table(tmp_path, content, encoding, required):
    assert_clean(read(tmp_path, content, encoding, required=required))


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(FinnWarning, match="Windows-1252. If 'träge'"):
        assert_clean(read(tmp_path, CLEAN, "cp1252"))


def test_a_code_page_can_be_given(tmp_path):
    (tmp_path / "table.csv").write_bytes("condition\nжизнь\n".encode("cp1251"))
    assert read_table(tmp_path / "table.csv", encoding="cp1251")["condition"][0] == "жизнь"


def test_codes_stay_text(tmp_path):
    content = "ID,Subject,code,long,n\n1.1,1e3,007,12345678901234567,1\n1.10,2,100,1,2\n"
    table = read(tmp_path, content, text=["id"])
    assert table.iloc[1].tolist() == ["1.10", "2", "100", "1", 2]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,x\nb,1.234\n", 1.234),
        ("a;x\nb;1,234\n", 1.234),
        ("a\tx\n0,5\t1,234\n", 1.234),
        ("a;x\n0.5;1.234\n", 1.234),
        ("a;x\nb;1.234,5\n", 1234.5),
        ('a,x\nb,"1,234.5"\n', 1234.5),
        ("a;x\nb;−1 234,5\n", -1234.5),
        ("a;x\nb;1,5E-03\n", 0.0015),
        ("x\n1.5\n", 1.5),
        ("```csv\na,x\nb,\uff11\uff0e5\n```\n", 1.5),
    ],
)
def test_spellings_of_numbers(tmp_path, content, expected):
    assert read(tmp_path, content)["x"].tolist() == [expected]


@pytest.mark.parametrize("content", ['a,x\nb,"1,234"\n', "a;x\nb;1.234\n", "a\tx\nb\t1,234\n"])
def test_an_ambiguous_number_stays_text_with_a_warning(tmp_path, content):
    with pytest.warns(FinnWarning, match="could mark decimals or thousands"):
        assert read(tmp_path, content)["x"][0] in ("1,234", "1.234")


@pytest.mark.parametrize(
    ("row", "message"),
    [("c,Eyes  open", "'eyes open' and 'Eyes  open'"), ("raw\\a,x", "raw/a twice")],
)
def test_slips_in_a_study_table(tmp_path, row, message):
    with pytest.warns(FinnWarning, match=message):
        read(tmp_path, f"file,condition\nraw/a,eyes open\nb,closed\n{row}\n")


def test_a_row_of_totals_is_pointed_out(tmp_path):
    with pytest.warns(FinnWarning, match="no subject in entry 3"):
        read(tmp_path, CLEAN + ",Total,31.5\n")


def test_a_short_header_is_not_taken_for_a_title(tmp_path):
    assert list(read(tmp_path, "a,b,\n1,2,x\n3,4,y\n")) == ["a", "b", "column 3"]
    with pytest.raises(ValueError, match="has 2 cells, but the header has 1"):
        read(tmp_path, "age\n31,5\n40,5\n")


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Files")
    for row in (
        [None, "My study"],
        [],
        [None, "Subject", "CONDITION ", "age"],
        [None, 7, "NA", 31.5],
    ):
        sheet.append(row)
    sheet.append([None, "008", "träge"])
    sheet.merge_cells("B1:D1")
    sheet["B4"].number_format = "000"
    return book


def read_book(book, tmp_path, **options):
    book.save(tmp_path / "table.XLSX")
    return read_table(tmp_path / "table.XLSX", **options)


def test_a_workbook_gives_the_clean_table(book, tmp_path):
    assert_clean(read_book(book, tmp_path))


def test_merged_cells_and_dates(book, tmp_path):
    book["Files"].merge_cells("B4:B5")
    book["Files"]["D5"] = datetime.datetime(2024, 1, 2)
    assert read_book(book, tmp_path).iloc[1].tolist() == ["007", "träge", "2024-01-02"]


def test_the_choice_among_sheets_is_told(book, tmp_path):
    book.copy_worksheet(book["Files"])["B5"] = "009"
    with pytest.warns(FinnWarning, match="'Files' was read rather than 'Files Copy'"):
        assert_clean(read_book(book, tmp_path))
    assert read_book(book, tmp_path, sheet="Files Copy")["subject"][1] == "009"
    with pytest.raises(ValueError, match="sheet must be one of"):
        read_book(book, tmp_path, sheet="Other")


def test_a_formula_without_a_value_is_not_an_empty_cell(book, tmp_path):
    book["Files"]["D5"] = "=D4+1"
    with pytest.raises(ValueError, match=r"cell D5 .* was never calculated"):
        read_book(book, tmp_path)


cells = st.text('ab,;"\t\n|é ', max_size=6).map(lambda text: f"x{text}y")


@given(st.lists(st.tuples(cells, cells), min_size=1, max_size=5), st.sampled_from(",;\t"))
def test_quoted_text_comes_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "quoted.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([("one", "two"), *rows])
    assert list(read_table(path, required=["one", "two"]).itertuples(index=False)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "is empty"),
        ("PK\x03\x04\0\0", "not a text table"),
        ("name,b\n1,2\n", "lacks the column 'a'.*has 'name', 'b'"),
        ("a,A\n1,2\n", "more than one column named 'a'"),
        ("a,b\n1,2\n1,2,3\n1,2\n", "Line 3 .* has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "quote"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, required=["a"])


def test_max_rows_counts_only_rows_that_hold_anything(tmp_path):
    padded = "Title\nfile,subject\na.edf,01\nb.edf,01\n" + ",\n" * 500
    assert read(tmp_path, padded, max_rows=2)["subject"].tolist() == ["01", "01"]
    for content in (padded, "file,subject\n" + "a.edf,01\n" * 10**6):
        with pytest.raises(ValueError, match="more than 1 rows"):
            read(tmp_path, content, max_rows=1)


def test_a_long_workbook_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in range(200):
        book.active.append([f"{row}.edf", row])
    book.save(tmp_path / "long.xlsx")
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(ValueError, match="more than 50 rows"):
        read_table(tmp_path / "long.xlsx", max_rows=50)


def test_warnings_of_slips_can_be_left_out(tmp_path):
    table = read(tmp_path, "subject,condition\n1,open\n,Open\n", warn_of_slips=False)
    assert table["condition"].tolist() == ["open", "Open"]


def test_one_cell_that_spoils_a_column_of_numbers_is_named(tmp_path):
    content = "subject,age\n1,#DIV/0!\n2,40\n3,28.5\n4,55\n"
    with pytest.warns(FinnWarning, match="'age' was kept as text, because '#DIV/0!'"):
        read(tmp_path, content)
    assert read(tmp_path, content, text=["age"])["age"][1] == "40"


ODD_CELLS = [
    "",
    " ",
    "007",
    "-01",
    "NA",
    "x ",
    "1.50",
    "−3",
    "1e3",
    '"4,5"',
    "1" * 17,
    "\xa0a",
    "TRUE",
]


@given(
    st.lists(st.tuples(st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=2),
    st.sampled_from(["", ",,,", "subject,n,x,word", "s1,5"]),
    st.sampled_from(["\n", "\r\n"]),
)
@settings(max_examples=150, derandomize=True, deadline=None)
@pytest.mark.slow
def test_a_long_table_is_read_as_a_short_one(tmp_path_factory, odd, more, end):
    rows = [[f"s{row % 7}", str(row % 90), f"{row}.25", "a b"] for row in range(300)]
    for column, cell in odd:
        rows[250][column] = cell
    lines = ["Title", "subject,n,x,word", *map(",".join, rows), more, "s1,5,2.5,c"]
    folder = tmp_path_factory.getbasetemp()
    results = []
    for head in (2**15, 2**10):
        with mock.patch("finn.core.tables.read._HEAD", head), collect_warnings() as warnings:
            results.append((read(folder, end.join(lines)), warnings))
    pd.testing.assert_frame_equal(results[0][0], results[1][0], check_exact=True)
    assert results[0][1] == results[1][1]


def test_a_styled_cell_far_below_costs_nothing(book, tmp_path):
    book["Files"]["Z1048576"].font = openpyxl.styles.Font(bold=True)
    assert_clean(read_book(book, tmp_path))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "table.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="up to 256 MiB"):
        read_table(tmp_path / "table.csv")


def test_an_accent_typed_apart_is_the_same_letter_except_in_a_files_name(tmp_path):
    text = "file,condition\nferme\u0301.edf,ferme\u0301\nb.edf,ferm\u00e9\n"
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    table = read_table(tmp_path / "a.csv").to_dict("list")
    assert table == {"file": ["ferme\u0301.edf", "b.edf"], "condition": ["ferm\u00e9"] * 2}
