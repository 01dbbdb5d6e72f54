"""Decisions, applied to a copy or fed to the next round."""

import gzip
import io
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest

from lightning_bilevel import SetupError, clean, correct
from lightning_bilevel.cli import main
from tests.images import write_colours
from tests.labels.support import as_csv, shops
from tests.labels.test_tables import FORMATS, FRAME, TEXT

pytestmark = pytest.mark.usefixtures("brief", "no_trial")

ROWS = shops()
FIXED = [[*row[:-1], ["café", "tea room", "bar"][number % 3]] for number, row in enumerate(ROWS[1:])]


def reviewed(data, **options):
    """Row 0 is kept as it is, row 10 is dropped, and the other four suggestions are accepted."""
    decisions = clean(data, **{"label": "kind", **options}).decisions().sort_values("row", ignore_index=True)
    assert len(decisions) == 6
    decisions.loc[:1, "decision"] = ["keep", "drop"]
    return decisions


def expected(save):
    return save([ROWS[0], ROWS[1], *FIXED[1:10], *FIXED[11:]])


SAVED = {
    "plain": lambda rows: as_csv(rows).encode(),
    "Excel's": lambda rows: ("Shops;;;;;\r\n" + as_csv(rows, delimiter=";", lineterminator="\r\n", quoting=1)).encode(
        "cp1252"
    ),
    "UTF-16 with no last end": lambda rows: as_csv(rows, delimiter="\t").rstrip().encode("utf-16"),
    "cells of two lines": lambda rows: as_csv(rows).replace("York, NY", 'York,\r\n""NY""').encode("utf-8-sig"),
    "gzip": lambda rows: gzip.compress(as_csv(rows).encode()),
    "JSON Lines": lambda rows: "".join(
        f'{{"x": {r[2]}0,  "y": {r[3] or "null"}, "m": {{"kind": 1}}, "kind" : "{r[5]}"}}\r\n' for r in rows[1:]
    ).encode(),
}


def test_a_row_whose_label_is_na_can_be_given_one():
    data = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    data.loc[3, "kind"] = "NA"
    found = clean(data, "kind")
    assert pd.isna(found.table.probability_wrong[3])
    assert correct(data, found.decisions()[:1].assign(row=3, label="NA", new_label="bar")).kind[3] == "bar"


@pytest.mark.parametrize("name", SAVED)
def test_every_other_byte_of_a_text_stays(name):
    (source := Path("shops.dat")).write_bytes(content := SAVED[name](ROWS))
    reviewed(source).to_csv("decisions.csv", sep=";", index=False, encoding="cp1252")  # As a spreadsheet saves it.
    main(["correct", "shops.dat", "decisions.csv", "--output", "out/fixed.dat"])
    unpack = gzip.decompress if name == "gzip" else bytes
    assert unpack(Path("out/fixed.dat").read_bytes()) == unpack(expected(SAVED[name]))
    assert source.read_bytes() == content
    assert [path.name for path in Path("out").iterdir()] == ["fixed.dat"]


WANTED = pd.read_csv(io.StringIO(expected(as_csv)))


def test_a_file_without_a_header():
    Path("bare.csv").write_text(as_csv(ROWS[1:]), "utf-8")
    correct("bare.csv", reviewed("bare.csv", label=None), "fixed.csv")
    assert Path("fixed.csv").read_text("utf-8") == expected(lambda rows: as_csv(rows[1:]))


def test_parquet_keeps_its_types_and_a_dataframe_its_index():
    frame = FRAME.astype({"kind": "category", "id": "int16"}).set_axis(range(500, 560))
    frame.to_parquet("shops.parquet", index=True)
    correct("shops.parquet", reviewed("shops.parquet"), "fixed.parquet")
    assert pyarrow.parquet.read_schema("fixed.parquet") == pyarrow.parquet.read_schema("shops.parquet")
    for fixed in (pd.read_parquet("fixed.parquet"), correct(frame, reviewed(frame))):
        pd.testing.assert_frame_equal(fixed, WANTED.astype(frame.dtypes).set_axis(frame.index.drop(510)))
    assert frame.kind.tolist() == FRAME.kind.tolist()


@pytest.mark.parametrize("formula", [False, True])
def test_a_workbook_keeps_its_sheets_and_formulas(formula):
    book = openpyxl.load_workbook(io.BytesIO(FORMATS["xlsx with two sheets and a margin"]()))
    book["Read me"]["C1"] = "=Data!D63" if formula else "No formula"
    book.save("shops.xlsx")
    (decisions := reviewed("shops.xlsx")).loc[0, ["decision", "new_label"]] = ["relabel", "=1+1"]
    correct("shops.xlsx", decisions, "fixed.xlsx")
    fixed = pd.read_excel("fixed.xlsx", "Data", header=2).dropna(how="all")
    assert fixed.kind.tolist() == ["=1+1", *WANTED.kind[1:]]
    assert fixed.takings.tolist() == WANTED.takings.tolist()
    book = openpyxl.load_workbook("fixed.xlsx")
    assert not formula or (book["Read me"]["C1"].value, book["Data"]["D63"].value) == ("=Data!D63", FRAME.takings[59])


def test_class_folders(tmp_path, colour_model):
    write_colours(tmp_path / "photos", 12)
    Path("photos/blue/blue-0.png").rename("photos/red/blue-1.png")
    Path("photos/green/green-0.png").rename("photos/red/stray.png")
    Path("photos/notes.txt").write_text("mine")
    before, decisions = sorted(Path("photos").rglob("*")), clean("photos").decisions().set_index("path")
    decisions.loc["red/stray.png", "decision"] = "drop"
    correct("photos", decisions.reset_index(), "fixed")
    assert [len(list(folder.iterdir())) for folder in sorted(Path("fixed").glob("[bgr]*"))] == [12, 11, 12]
    assert Path("fixed/blue/blue-1-1.png").read_bytes() == Path("photos/red/blue-1.png").read_bytes()
    assert Path("fixed/notes.txt").exists() and sorted(Path("photos").rglob("*")) == before
    with pytest.raises(SetupError, match="inside photos"):
        correct("photos", decisions.reset_index(), "photos/fixed")
    with pytest.raises(SetupError, match="cannot be the name of a folder"):
        correct("photos", decisions.reset_index().assign(new_label="../away"), "other")
    assert not Path("other").exists()


def test_refusals():
    Path("shops.csv").write_text(TEXT, "utf-8")
    Path("other.csv").write_text(TEXT.replace("1059", "1060"), "utf-8")
    decisions = reviewed("shops.csv")
    for data, given, output, message in [
        ("other.csv", decisions, "new.csv", "made on other data"),
        ("shops.csv", decisions, "other.csv", "exists, and is not overwritten"),
        ("shops.csv", decisions, "shops.csv", "exists, and is not overwritten"),
        ("shops.csv", "other.csv", "new.csv", "holds no decisions"),
        ("shops.csv", decisions.assign(row=decisions.row + 2), "new.csv", "and the data do not"),
        ("shops.csv", decisions.assign(decision="maybe"), "new.csv", "Write keep, drop, or relabel"),
        ("shops.csv", pd.concat([decisions, decisions.assign(decision="drop")]), "new.csv", "two different decisions"),
    ]:
        with pytest.raises(SetupError, match=message):
            correct(data, given, output)
    with pytest.raises(SetupError, match="made on other data"):
        clean("other.csv", "kind", trusted=decisions)
    assert sorted(path.name for path in Path().iterdir()) == ["other.csv", "shops.csv"]


def test_the_next_round_trusts_the_decisions_and_carries_them_on():
    Path("shops.csv").write_text(TEXT, "utf-8")
    (first := reviewed("shops.csv")[:3]).to_csv("decisions.csv", index=False)
    second = clean("shops.csv", "kind", trusted="decisions.csv")
    assert second.table.index[second.table.suspect].tolist() == [30, 40, 50]
    assert second.table.suggested_label[20] == "bar"
    assert second.decisions().decision.tolist() == [*first.decision, *["relabel"] * 3]
