"""A table as people save it gives the features of a clean one, or a message that names the cause."""

import gzip
import io
import re
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from lightning_bilevel import SetupError
from lightning_bilevel.labels.cleaning import cells, columns
from lightning_bilevel.labels.cleaning.features import Features
from lightning_bilevel.labels.cleaning.frames import in_memory
from lightning_bilevel.labels.cleaning.samples import from_tables
from lightning_bilevel.labels.cleaning.table_files import read_table
from tests.labels.support import as_csv, shops

ROWS = shops()
TEXT = as_csv(ROWS)


def loaded(content, label="kind", trusted=None, ignore=(), encoding=None):
    Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    if trusted:
        Path("trusted.csv").write_bytes(trusted.encode())
    table = read_table(Path("table.csv"), label, encoding)
    return from_tables(table, trusted and read_table(Path("trusted.csv"), label), ignore, Features())


def changed(column, change):
    return [ROWS[0], *([*row[:column], change(row[column]), *row[column + 1 :]] for row in ROWS[1:])]


GERMAN = [[cell.replace(".", ",") for cell in row] for row in changed(2, lambda cell: f"{cell[:2]}~{cell[2:]} €")]
SAVED = {
    "tabs and CRLF": as_csv(ROWS, delimiter="\t", lineterminator="\r\n"),
    "bars and CR": as_csv(ROWS, delimiter="|", lineterminator="\r"),
    "German Excel": ("sep=;\n" + as_csv(GERMAN, delimiter=";").replace("~", ".")).encode("cp1252"),
    "units": as_csv(changed(2, lambda cell: f"{cell} m²")),
    "a row of totals": as_csv([*ROWS, [*ROWS[1][:-1], "Total"]]),
    "thousands": as_csv(changed(2, lambda cell: f"${float(cell):,.2f}")),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "UTF-16 from a Mac": ("\ufeff" + TEXT).encode("utf-16-be"),
    "macOS accents": unicodedata.normalize("NFD", TEXT),
    "a title and a note": f"Shops, by kind\nkind,,,,,\n\n{TEXT}\nExported today\n",
    "empty rows and columns": TEXT.replace("\n", ",,\n,,,\n\n"),
    "two files joined": as_csv([*ROWS[:30], ROWS[0], *ROWS[30:]]),
    "pandas' index": as_csv([["", *ROWS[0]], *([7 * number, *row] for number, row in enumerate(ROWS[1:]))]),
    "other gaps": as_csv(changed(3, lambda cell: cell or "#N/A")),
    "other dates": as_csv(changed(1, lambda cell: f"15/{cell[5:7]}/2024")),
    "other spellings": TEXT.replace("tea room", " Tea  Room", 5).replace("kind", "KIND "),
    "a copy of the label": as_csv([[*ROWS[0], "code"], *([*row, len(row[-1])] for row in ROWS[1:])]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name):
    clean, other = loaded(TEXT), loaded(SAVED[name])
    assert other.classes == clean.classes == ["bar", "café", "tea room"]
    assert clean.features.shape == (60, 6)
    torch.testing.assert_close((other.features, other.labels), (clean.features, clean.labels))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\ufeff\r\n", "is empty"),
        ('// exported\n{"x": 1, "kind": "bar"}\n', "Line 1 .* not a JSON object"),
        (as_csv(changed(5, lambda _: "")), "has 0 samples to judge"),
        (as_csv(ROWS[:1]), "no rows"),
        (as_csv(ROWS[1:]), "no column 'kind'.*header row"),
        (TEXT.replace('"New York, NY"', "New York, NY"), r"Line \d+ .* has 7 cells"),
        (TEXT.replace("1004,", '"1004,'), "line 6 .* quote"),
        (TEXT.replace("margin", "kind"), "2 columns called 'kind'"),
        (TEXT.encode() + b"\xe9", "Line 62 .* not utf-8"),
        (b"PK\x03\x04...", "Excel workbook"),
        (as_csv(changed(5, lambda _: "bar")), "one class"),
        (TEXT.replace("kind", "sort").replace("takings", "kind"), "a quantity, with 60 different numbers"),
        (as_csv([ROWS[0], *([*row[:-1], f"shop {row[0]}"] for row in ROWS[1:])]), "60 classes for 60"),
        ('[{"kind": "bar"},\n{"kind": "inn"}]', "Line 1 .* Save it as JSON Lines"),
        (as_csv([row[0], row[-1]] for row in ROWS), "no column to judge.*identifiers: 'id'"),
    ],
    ids=range(16),
)
def test_a_refusal_names_its_cause(content, message):
    with pytest.raises(SetupError, match=message):
        loaded(content)


def test_rows_keep_their_places_beside_skipped_ones(messages):
    found = loaded(as_csv([ROWS[0], [*ROWS[1][:4], "two\nlines", ""], [], *ROWS[2:]]))
    assert (found.rows[0], found.table.lines[found.rows[0]]) == (1, 5)
    assert "no label or nothing else, first on line 2" in messages.getvalue()


def test_a_trusted_table_is_matched_by_names_and_no_row_is_in_both():
    rows = [[cell.upper() for cell in ROWS[0]], *([*row[:-1], row[-1].upper()] for row in ROWS[2:4])]
    found = loaded(TEXT, trusted=as_csv([row[::-1] for row in rows], delimiter=";"))
    assert found.rows == [0, *range(3, 60)]
    assert [found.classes[label] for label in found.labels[58:]] == ["tea room", "bar"]
    torch.testing.assert_close(found.features[58:], loaded(TEXT).features[1:3])
    with pytest.raises(SetupError, match=r"trusted\.csv has no column 'city'"):
        loaded(TEXT, trusted=TEXT.replace("city", "town"))


@pytest.mark.parametrize("name", ["喫茶", "\x1b[31mcafé\x1b[0m"])
def test_utf8_is_not_taken_for_windows_1252_however_odd_its_text(name):
    assert name in loaded(TEXT.replace("café", name)).classes


def test_the_options():
    assert loaded(TEXT.replace("kind", "Label"), label=None, ignore=["City"]).features.shape == (60, 4)
    assert "喫茶" in loaded(TEXT.replace("café", "喫茶").replace("ö", "o").encode("sjis"), encoding="sjis").classes


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [("1,234", ".", 1234), ("1,234", ",", 1.234), ("(1 200.5)", ".", -1200.5), ("−3e2", ",", -300), ("12 %", ".", 12)],
)
def test_numbers(cell, mark, value):
    assert cells.number(cell, mark) == value


@pytest.mark.parametrize(
    ("name", "cell", "role"),
    [
        ("review", lambda row: f"it was as good as number {row}", "Text"),
        ("感想", lambda row: chr(0x4E00 + row) * 4, "Text"),
        ("file", lambda row: f"img_{row}.jpg", "Left out as identifiers"),
        ("customerId", lambda row: str(row * 7919 % 10007), "Left out as identifiers"),
        ("paid", lambda row: str(row * 7919 % 10007), "Numbers"),
        ("shop_id", lambda row: f"s{row % 5}", "Categories"),
        ("size", lambda row: ["1", "2", "3", "4+"][row % 4 // 2 + row % 3], "Categories"),
        ("income", lambda row: str(20_000 + 37 * row * row), "Numbers"),
        ("nummer", lambda row: str(row * 7 % 60), "Left out as identifiers"),
        ("patient", lambda row: f"Patient {row % 30}", "Groups"),
        ("patient_id", lambda row: str(row // 2), "Groups"),
        ("doctor_id", lambda row: f"Dr {chr(65 + row % 26)} Lee", "Groups"),
        ("product", lambda row: f"P{row // 2}", "Categories"),
        ("body mass index", lambda row: str(row // 2), "Numbers"),
        ("country", lambda row: "fr", "Left out as constant"),
    ],
)
def test_what_a_column_is_taken_for(name, cell, role):
    column = columns.Column.of(name, [cell(row) for row in range(60)])
    assert columns.role_of(column, column.numbers("."), np.arange(60) % 2) == role


FRAME = pd.read_csv(io.StringIO(TEXT))


def saved(method, *args, **options):
    getattr(FRAME, method)(stream := io.BytesIO(), *args, **options)
    return stream.getvalue()


def workbook():
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        pd.DataFrame({"About": ["Shops"], "By": ["us"]}).to_excel(book, sheet_name="Read me", index=False)
        FRAME.assign(opened=pd.to_datetime(FRAME.opened)).to_excel(
            book, sheet_name="Data", startrow=2, startcol=1, index=False
        )
    return stream.getvalue()


LINES = FRAME.to_json(orient="records", lines=True, force_ascii=False)
FORMATS = {
    "Parquet": lambda: saved("to_parquet"),
    "xlsx": lambda: saved("to_excel"),
    "xlsx with two sheets and a margin": workbook,
    "xlsx with text among the numbers": lambda: saved("to_excel", na_rep="n/a"),
    "JSON Lines": LINES.encode,
    "JSON Lines with each label in a list": lambda: re.sub(r'"kind":("[^"]*")', r'"kind":[\1]', LINES).encode(),
    "JSON Lines from PowerShell": lambda: LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "gzip": lambda: gzip.compress(TEXT.encode()),
    "JSON Lines in gzip": lambda: gzip.compress(LINES.encode()),
}


@pytest.mark.parametrize("name", FORMATS)
def test_another_format_gives_the_same(name):
    clean, other = loaded(TEXT), loaded(FORMATS[name]())
    assert (other.classes, other.rows) == (clean.classes, clean.rows)
    torch.testing.assert_close((other.features, other.labels), (clean.features, clean.labels))


def test_a_dataframe_gives_the_same():
    frame = FRAME.astype({"city": "category", "id": "Int64"}).assign(opened=pd.to_datetime(FRAME.opened))
    torch.testing.assert_close(
        from_tables(in_memory(frame, "kind", ""), None, (), Features()).features, loaded(TEXT).features
    )


def features_of(column):
    frame = pd.DataFrame({"x": column, "label": np.arange(len(column)) % 2})
    return from_tables(in_memory(frame, None, ""), None, (), Features()).features


@pytest.mark.parametrize(
    "spell", [pd.Timedelta, str, pd.Timedelta.isoformat, pd.Timedelta.to_pytimedelta, lambda one: str(one)[7:]]
)
def test_a_duration_is_its_seconds(spell):
    seconds = np.arange(40) * 737 + 5
    durations = pd.Series([spell(one) for one in pd.to_timedelta(seconds, unit="s")], dtype=object)
    torch.testing.assert_close(features_of(durations), features_of(seconds))


def test_categories_are_merged_by_case_only_if_their_labels_are_alike_and_none_is_cut():
    assert features_of(["a", "A", "b", "b"] * 20).shape[1] == 3
    assert features_of(["a", "a", "A", "A", "b", "b"] * 20).shape[1] == 2
    assert features_of([f"P{row // 4}" for row in range(2000)]).shape[1] == 500


@pytest.mark.parametrize("cell", [{"bytes": b"", "path": None}, bytes(100), Image.new("L", (2, 2))], ids=range(3))
def test_images_in_cells_are_refused_by_name(cell):
    with pytest.raises(SetupError, match="'x' holds images"):
        features_of([cell] * 20)


@pytest.mark.parametrize("label", [None, "5", "-1"])
def test_a_file_without_a_header(label, messages):
    rows = [list(row) for row in ROWS[1:]]
    rows[9][2] = "5"  # No header, although it holds the label's number.
    found = loaded(as_csv(rows), label)
    assert (found.rows, found.labels.tolist()) == (list(range(60)), loaded(TEXT).labels.tolist())
    assert "The labels are in the column '5'" in messages.getvalue()


def test_a_missing_reader_names_its_extra(monkeypatch):
    content = saved("to_parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(SetupError, match=r'pip install "\.\[formats\]"'):
        loaded(content)


def test_a_row_is_the_one_that_pandas_gives():
    rows = [*ROWS[:4], [""] * 6, [], *ROWS[4:30], ROWS[0], ["  "], [*ROWS[30][:4], "two\n\nlines", "bar"], *ROWS[31:]]
    found = loaded(as_csv(rows, lineterminator="\r\n"))
    assert pd.read_csv("table.csv").loc[found.rows, "id"].tolist() == [row[0] for row in ROWS[1:]]
    lines = Path("table.csv").read_text().splitlines()
    assert [lines[found.table.lines[key] - 1][:4] for key in found.rows] == [row[0] for row in ROWS[1:]]


def test_bare_quotes_join_no_rows():
    text = as_csv(ROWS, delimiter="\t").replace("\tKöln", '\t"Köln', 1).replace("NY\t", 'NY"\t')
    assert loaded(text).rows == list(range(60))


@pytest.mark.parametrize("spell", [str, lambda numbers: str(np.array(numbers)), lambda numbers: str(numbers)[1:-1]])
def test_a_column_of_vectors(spell):
    vectors = np.random.default_rng(0).normal(size=(60, 9)).round(3)
    found = loaded(
        as_csv([["v", "kind"], *([spell(v.tolist()), row[-1]] for v, row in zip(vectors, ROWS[1:], strict=True))])
    )
    torch.testing.assert_close(found.features, torch.tensor((vectors - vectors.mean(0)) / vectors.std(0)).float())


def with_column(cell, label=lambda row: "ab"[row % 2], count=200):
    return as_csv([["x", "other", "kind"], *([row * 37 % 101 / 7, cell(row), label(row)] for row in range(count))])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (with_column(lambda row: "" if row == 5 else row % 2), "Left out as a copy of the label: 'other'"),
        (with_column(lambda row: (row + (row == 5)) % 2), "'other' all but copies the label"),
        (with_column(lambda row: row % 2 + row / 1000), "'other' all but copies the label"),
        (with_column(lambda row: ["unknown", "not asked", row % 31][min(row % 4, 2)]), "Numbers: 'x', 'other'"),
        (
            with_column(lambda row: 1, lambda row: "postive" if row == 8 else ["positive", "negative"][row % 2]),
            "'postive' (1 samples) looks like a misspelling of 'positive'",
        ),
    ],
    ids=range(5),
)
def test_what_could_be_misread_is_said(text, said, messages):
    loaded(text)
    assert said in messages.getvalue()


@pytest.mark.parametrize(
    "label",
    [
        lambda row: ["New York, NY", "Albany, NY", "Salem, OR"][row % 3],
        lambda row: ["(0, 5]", "(5, 10]"][row % 2],
        lambda row: "class 12" if row < 3 else f"class {row % 2}",
        lambda row: "'1'" if row < 9 else "'-1'",
        lambda row: row * 37 % 101 // 4 * 7 % 26,
    ],
)
def test_and_nothing_is_said_of_sound_labels(label, messages):
    loaded(with_column(lambda row: row % 7, label))
    assert "misspelling" not in messages.getvalue()


def test_without_the_extra_for_text_the_column_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(SetupError, match=r"(?s)Install the extra `models`.*'other' is text. --ignore"):
        loaded(with_column(lambda row: f"a few words that say something, for the {row}th time"))


@pytest.mark.parametrize(
    ("names", "classes"), [(["yes", "no"], ["no", "yes"]), (["Y", "N"], ["N", "Y"]), (["EU", "AS"], ["AS", "EU", "NA"])]
)
def test_na_is_no_label_but_beside_other_codes(names, classes):
    assert loaded(with_column(lambda row: row % 7, lambda row: [*names, "NA"][row % 3])).classes == classes


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (lambda row: row * 37 % 101 // 3 + row % 3, "quantity.*regression"),
        (lambda row: row % 30 / 4, "quantity.*regression"),
        (lambda row: ["cat|pet", "pet|cat", "dog|pet"][row % 3], "several labels"),
        (lambda row: ["cat", "cat; dog", "dog"][row % 3], "several labels"),
        (lambda row: ["['a', 'b']", "['c']"][row % 2], "several labels"),
    ],
)
def test_a_quantity_or_tags_are_refused(label, message):
    with pytest.raises(SetupError, match=message):
        loaded(with_column(lambda row: 1, label))


def test_the_limits(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.labels.cleaning.columns.LARGEST_CELL", 50)
    with pytest.raises(SetupError, match="'other' has a cell of 51 characters"):
        loaded(with_column(lambda row: "a" * 51))
    with pytest.raises(SetupError, match=r"10,001 classes\. The limit is 10,000"):
        loaded(with_column(str, lambda row: f"c{row // 2}", 20_002))
