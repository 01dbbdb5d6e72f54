"""A table as people save it gives the features of a clean one, or a message that names the cause."""

import unicodedata
from pathlib import Path

import pytest
import torch

from lightning_bilevel import SetupError
from lightning_bilevel.labels.cleaning import cells, columns
from lightning_bilevel.labels.cleaning.samples import from_tables
from tests.labels.support import as_csv, shops

ROWS = shops()
TEXT = as_csv(ROWS)


def loaded(content, label="kind", trusted=None, ignore=(), encoding=None):
    Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    if trusted:
        Path("trusted.csv").write_bytes(trusted.encode())
    return from_tables(Path("table.csv"), trusted and Path("trusted.csv"), label, ignore, None, encoding)


def changed(column, change):
    return [ROWS[0], *([*row[:column], change(row[column]), *row[column + 1 :]] for row in ROWS[1:])]


GERMAN = [[cell.replace(".", ",") for cell in row] for row in changed(2, lambda cell: f"{cell[:2]}~{cell[2:]} €")]
SAVED = {
    "tabs and CRLF": as_csv(ROWS, delimiter="\t", lineterminator="\r\n"),
    "bars and CR": as_csv(ROWS, delimiter="|", lineterminator="\r"),
    "German Excel": ("sep=;\n" + as_csv(GERMAN, delimiter=";").replace("~", ".")).encode("cp1252"),
    "thousands": as_csv(changed(2, lambda cell: f"${float(cell):,.2f}")),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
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
        ("", "no header"),
        (as_csv(ROWS[:1]), "no rows"),
        (as_csv(ROWS[1:]), "no column 'kind'.*header row"),
        (TEXT.replace('"New York, NY"', "New York, NY"), r"Line \d+ .* has 7 cells"),
        (TEXT.replace("1004,", '"1004,'), "line 6 .* quote"),
        (TEXT.replace("margin", "kind"), "2 columns called 'kind'"),
        (TEXT.encode() + b"\xe9", "Line 62 .* not utf-8"),
        (b"PK\x03\x04...", "Excel workbook"),
        (as_csv(changed(5, lambda _: "bar")), "one class"),
        (TEXT.replace("kind", "sort").replace("takings", "kind"), "60 classes for 60"),
        (as_csv([row[0], row[-1]] for row in ROWS), "no column to judge.*identifiers: 'id'"),
    ],
    ids=range(11),
)
def test_a_refusal_names_its_cause(content, message):
    with pytest.raises(SetupError, match=message):
        loaded(content)


def test_rows_keep_their_places_beside_skipped_ones(messages):
    found = loaded(as_csv([ROWS[0], [*ROWS[1][:4], "two\nlines", ""], [], *ROWS[2:]]))
    assert found.places[0] == (1, 5)
    assert "no label or nothing else, first on line 2" in messages.getvalue()


def test_a_trusted_table_is_matched_by_names_and_no_row_is_in_both():
    rows = [[cell.upper() for cell in ROWS[0]], *([*row[:-1], row[-1].upper()] for row in ROWS[2:4])]
    found = loaded(TEXT, trusted=as_csv([row[::-1] for row in rows], delimiter=";"))
    assert [place for place, _ in found.places] == [0, *range(3, 60)]
    assert [found.classes[label] for label in found.labels[58:]] == ["tea room", "bar"]
    torch.testing.assert_close(found.features[58:], loaded(TEXT).features[1:3])
    with pytest.raises(SetupError, match=r"trusted\.csv has no column 'city'"):
        loaded(TEXT, trusted=TEXT.replace("city", "town"))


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
        ("country", lambda row: "fr", "Left out as constant"),
    ],
)
def test_what_a_column_is_taken_for(name, cell, role):
    column = columns.Column.of(name, [cell(row) for row in range(60)])
    _, roles = columns.features_of([column], torch.arange(60) % 2, ".", lambda texts: torch.randn(len(texts), 2))
    assert roles == {role: [name]}
