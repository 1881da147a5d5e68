import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn import FinnWarning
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
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("My study, 2026\n\n" + CLEAN.replace("\n", "\n,,\n"), "utf-8"),
        ("Title,,,\n" + CLEAN.replace(",", " , ").replace("\n", ",\n"), "utf-8"),
    ],
)
def test_ordinary_variants_give_the_clean_table(tmp_path, content, encoding, required):
    assert_clean(read(tmp_path, content, encoding, required=required))


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(FinnWarning, match="Windows-1252. If 'träge'"):
        assert_clean(read(tmp_path, CLEAN, "cp1252"))


def test_codes_and_ambiguous_numbers_stay_text(tmp_path):
    table = read(
        tmp_path, 'ID,dose,n\n1.1,"1,234",1\n1.10,"2,000",2\n', required=["id"], text=["id"]
    )
    assert table.to_dict("list") == {"id": ["1.1", "1.10"], "dose": ["1,234", "2,000"], "n": [1, 2]}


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
