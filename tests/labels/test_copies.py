"""The copy that `correct` writes has all that the input had, or is not written."""

import csv
import io
import logging
import re
import struct
import zipfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import fsspec
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl.comments import Comment
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.table import Table

from lightning_bilevel import SetupError, correct
from lightning_bilevel.labels.cleaning import worksheets
from lightning_bilevel.labels.reweighting.suspects import save_suspects
from tests.labels.support import as_csv, decisions_on, write_bitmaps
from tests.labels.test_tables import FORMATS, FRAME, TEXT
from tests.support import REPOSITORY

LABELS, NEW = ["cat", "dog"] * 3, {0: None, 2: "dog", 3: None}
KEPT, FIXED = [1, 2, 4, 5], ["dog", "dog", "cat", "dog"]


def corrected(source, new=NEW):
    return correct(source, decisions_on(source, new), Path(f"copy{Path(source).suffix}"))


def assert_refused(source, message, new=NEW):
    with pytest.raises(SetupError, match=message):
        corrected(source, new)
    assert [path.name for path in Path().iterdir()] == [source]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.text('a,;"\n', max_size=5), min_size=12, max_size=12), st.sampled_from(",;\t"), st.booleans())
def test_a_csv_file_is_what_the_csv_module_would_write(texts, separator, quote_all):
    rows = [[row, f"x{texts[row]}", label, f"{texts[6 + row]}x"] for row, label in enumerate(LABELS)]
    options = {"delimiter": separator, "quoting": csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL}
    Path("a.csv").write_text(as_csv([header := ["n", "before", "label", "after"], *rows], **options))
    Path("copy.csv").unlink(missing_ok=True)
    rows[2][2] = "dog"
    assert corrected("a.csv").read_text() == as_csv([header, *(rows[row] for row in KEPT)], **options)


def test_a_label_in_a_list_stays_in_one():
    pd.DataFrame({"x": range(6), "label": [[name] for name in LABELS]}).to_json("a.jsonl", orient="records", lines=True)
    copy = pd.read_json(corrected("a.jsonl", NEW | {5: "eel"}), lines=True)
    assert copy.label.tolist() == [["dog"], ["dog"], ["cat"], ["eel"]]


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(5001, 5007, name="order"), pd.RangeIndex(0, 12, 2), pd.RangeIndex(6, name="x")]
)
def test_parquet_keeps_ids_that_are_in_its_metadata_alone_and_the_order_of_categories(index):
    frame = pd.DataFrame({"x": [0.5] * 6, "label": pd.Categorical(LABELS, ["ox", "dog", "cat"], ordered=True)}, index)
    frame.to_parquet("a.parquet")
    labels = pd.Categorical([*FIXED[:3], "eel"], ["ox", "dog", "cat", "eel"], ordered=True)
    copy = pd.read_parquet(corrected("a.parquet", NEW | {5: "eel"}))
    pd.testing.assert_frame_equal(copy, frame.iloc[KEPT].assign(label=labels))


def test_parquet_keeps_its_schema_metadata_and_compression():
    columns = {
        "big": [2**60 + row for row in range(5)] + [None],
        "price": [Decimal("1.10")] * 6,
        "ratio": [float("nan"), float("nan"), None, -0.0, 1.5, 2.5],
        "nested": [{"tags": [None if row == 0 else row]} for row in range(6)],
        "at": pa.array(range(6), pa.timestamp("ns", "Asia/Tokyo")),
        "label": LABELS,
    }
    table = pa.table(columns, metadata={"owner": "us"})
    with pq.ParquetWriter("a.parquet", table.schema, compression="zstd") as writer:
        writer.write_table(table, row_group_size=2)
        writer.add_key_value_metadata({"late": "too"})
    before, after = pq.ParquetFile("a.parquet"), pq.ParquetFile(corrected("a.parquet"))
    assert after.schema.equals(before.schema) and after.read().schema.equals(before.read().schema, check_metadata=True)
    assert after.metadata.metadata[b"late"] == b"too" and after.metadata.row_group(0).column(0).compression == "ZSTD"
    assert repr(after.read().to_pydict()) == repr(table.take(KEPT).to_pydict() | {"label": FIXED})


def write_int96(times):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False, "compression": "none"}
    pq.write_table(pa.table({"until": times, "label": LABELS}), "a.parquet", **options)


@pytest.mark.parametrize(
    "times", [pa.array([datetime(9999, 12, 31), datetime(1, 1, 1)] * 3), pa.array(range(6), pa.timestamp("ns"))]
)
def test_sparks_timestamps_keep_their_years_and_their_nanoseconds(times):
    write_int96(times)
    copy = pq.ParquetFile(corrected("a.parquet"), coerce_int96_timestamp_unit=times.type.unit)
    assert copy.schema.column(0).physical_type == "INT96"
    assert copy.read()["until"].combine_chunks() == times.take(KEPT)


def test_and_are_refused_where_they_cannot_keep_both():
    write_int96(pa.array([datetime(9999, 12, 31, 0, 0, 1)] * 6))
    raw = Path("a.parquet").read_bytes()
    Path("a.parquet").write_bytes(raw.replace(struct.pack("<q", 10**9), struct.pack("<q", 10**9 + 1)))
    assert_refused("a.parquet", "columns 'until' of a.parquet would not stay")


def test_a_name_does_not_fit_a_column_of_numbers():
    pq.write_table(pa.table({"x": range(6), "label": [0, 1] * 3}), "a.parquet")
    assert_refused("a.parquet", "holds int64, so it cannot take 'eel'", {1: "eel"})


@pytest.fixture
def sheet():
    (sheet := openpyxl.Workbook().active).append(["name", "size", "label"])
    for row, label in enumerate(LABELS):
        sheet.append([f"item{row}", row, label])
    return sheet


def save(sheet, edit=lambda xml: xml, **more):
    sheet.parent.save(raw := io.BytesIO())
    with zipfile.ZipFile(raw) as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name, text in ({name: old.read(name).decode("latin-1") for name in old.namelist()} | more).items():
            new.writestr(name, (edit(text) if name.endswith("sheet1.xml") else text).encode("latin-1"))


def test_what_belongs_to_a_row_moves_up_with_it(sheet):
    for line in range(2, 8):
        sheet.cell(line, 1).hyperlink = f"item{line - 2}.html"
    sheet.row_dimensions[6].hidden, sheet["C4"].number_format, sheet["D4"] = True, "@", "north"
    sheet.merge_cells("D4:D7")
    sheet.add_table(Table(displayName="items", ref="A1:C7"))
    sheet.add_data_validation(DataValidation("list", '"cat,dog"', sqref="C2 C4:C7"))
    save(sheet)
    copy = openpyxl.load_workbook(corrected("a.xlsx")).active
    assert [(cell.value, cell.hyperlink.target) for cell in copy["A"][1:]] == [
        (f"item{n}", f"item{n}.html") for n in KEPT
    ]
    assert [cell.value for cell in copy["C"][1:]] == FIXED and copy["C3"].number_format == "@"
    assert [line for line, row in copy.row_dimensions.items() if row.hidden] == [4]
    ranges = copy.merged_cells, copy.tables["items"].ref, copy.data_validations.dataValidation[0].sqref
    assert list(map(str, ranges)) == ["D3:D5", "A1:C5", "C3:C5"]


def test_formulas_keep_their_values_and_their_places_and_numbers_their_digits(sheet):
    def as_excel_saves(xml):
        first = '<f t="shared" ref="D2:D7" si="0">2*B2</f><v>0</v>'
        xml = re.sub(
            r"<v>70(\d)</v>",
            lambda n: f'<f t="shared" si="0"/><v>{2 * int(n[1])}</v>',
            xml.replace("<v>700</v>", first),
        )
        return xml.replace("<v>5</v>", "<v>0.30000000000000004</v>")

    for row in range(6):
        sheet.cell(row + 2, 4, 700 + row)
    save(sheet, as_excel_saves, **{"xl/calcChain.xml": '<calcChain><c r="D2"/></calcChain>', "xl/own.bin": "mine"})
    wanted = pd.read_excel("a.xlsx").iloc[KEPT].assign(label=FIXED)
    pd.testing.assert_frame_equal(
        pd.read_excel(corrected("a.xlsx")).dropna(), wanted, check_dtype=False, check_exact=True
    )
    formulas = [cell.value for cell in openpyxl.load_workbook("copy.xlsx").active["D"][1:]]
    assert formulas == [f"=2*B{row + 2}" if row in KEPT else None for row in range(6)]
    with zipfile.ZipFile("copy.xlsx") as copy:
        assert copy.read("xl/own.bin") == b"mine" and "xl/calcChain.xml" not in copy.namelist()


def test_a_note_stays_beside_its_row(sheet):
    sheet["A6"].comment = Comment("about item4", "us")
    save(sheet)
    cell = openpyxl.load_workbook(corrected("a.xlsx")).active["A6"]
    assert (cell.value, cell.comment.text) == ("item4", "about item4")


def test_a_sheet_without_addresses(sheet):
    save(sheet, lambda xml: re.sub(r' r="\w+"', "", xml))
    assert pd.read_excel(corrected("a.xlsx")).iloc[:, 1:].to_dict("list") == {"size": KEPT, "label": FIXED}


def test_a_merged_cell_does_not_lose_its_value(sheet):
    sheet.merge_cells("A5:A7")
    save(sheet)
    assert_refused("a.xlsx", "merged cells.* A5:A7")


def test_a_copy_that_reads_back_otherwise_gets_no_name(sheet, monkeypatch):
    def damaging(tree, *_):
        for cell in tree.iterfind(".//*[@r='B7']/{*}v"):
            cell.text = "9"

    save(sheet)
    monkeypatch.setattr(worksheets, "follow_rows", damaging)
    assert_refused("a.xlsx", "columns 'size' of a.xlsx would not stay")


def test_captions_go_with_their_images_and_other_files_are_named(messages):
    write_bitmaps("photos")
    for name in ("blue/0.txt", "blue/0.bmp.json", "blue/1.txt", "green/0.txt", "index.csv", "red/.old.bmp"):
        Path("photos", name).write_text(name)
    copy = corrected("photos", {0: "green", 1: None})
    others = {path.relative_to(copy).as_posix(): path.read_text() for path in copy.rglob("*.[tjc]*")}
    moved = {"green/0-1.txt": "blue/0.txt", "green/0-1.bmp.json": "blue/0.bmp.json"}
    assert others == moved | {name: name for name in ("green/0.txt", "index.csv")}
    assert Path(copy, "green/0-1.bmp").read_bytes() == Path("photos/blue/0.bmp").read_bytes()
    assert Path(copy, "red/.old.bmp").exists()
    for said in ("blue/0.bmp is now green/0-1.bmp", "'blue/1.txt'", "old paths in them: 'index.csv'"):
        assert said in messages.getvalue()


@pytest.mark.parametrize("source", ["a.csv", "photos"])
def test_an_output_that_appears_meanwhile_stays(source, monkeypatch):
    Path("a.csv").write_text(as_csv([["x", "label"], *enumerate(LABELS)]))
    write_bitmaps("photos")
    decisions, other_run = decisions_on(source, {0: None}), logging.Handler()
    other_run.emit = lambda _: Path("copy").write_text("the other run's")
    monkeypatch.setattr(logging.getLogger("lightning_bilevel"), "handlers", [other_run])
    with pytest.raises(SetupError, match="exists, and is not overwritten"):
        correct(source, decisions, "copy")
    assert Path("copy").read_text() == "the other run's"


def test_a_full_disk_leaves_no_part_of_a_result():
    resource = pytest.importorskip("resource")
    Path("a.csv").write_text(TEXT, "utf-8")
    decisions, usual = decisions_on("a.csv", {0: None}, "kind"), resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (lambda: correct("a.csv", decisions, "copy.csv"), lambda: save_suspects(".", ["a"], [], "x" * 2000)):
        with pytest.raises(SetupError, match="was not written"):
            try:
                resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))
                write()
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_a_copy_to_a_url(tmp_path):
    write_bitmaps("photos")
    correct("photos", decisions_on("photos", {0: None}), f"memory://{tmp_path.name}")
    assert len(fsspec.filesystem("memory").find(tmp_path.name)) == 35


EARLIER = REPOSITORY / "tests" / "fixtures" / "decisions-6f5768d"
READERS = {
    "csv": (TEXT.encode, pd.read_csv),
    "xlsx": (FORMATS["xlsx"], pd.read_excel),
    "parquet": (FORMATS["Parquet"], pd.read_parquet),
    "jsonl": (FORMATS["JSON Lines"], lambda path: pd.read_json(path, lines=True)),
}


@pytest.mark.parametrize("kind", READERS)
def test_decisions_from_the_released_page_apply_to_a_table(kind):
    content, read = READERS[kind]
    Path("shops").write_bytes(content())
    copy = read(correct("shops", EARLIER / f"{kind}.csv", "copy"))
    assert copy.set_index("id").kind.to_dict() == FRAME.set_index("id").kind.drop(1030).to_dict() | {1050: "bar"}


def test_decisions_from_the_released_page_apply_to_a_folder():
    write_bitmaps("photos")
    copy = correct("photos", EARLIER / "folder.csv", Path("copy"))
    assert [len(list(folder.iterdir())) for folder in sorted(copy.iterdir())] == [13, 11, 11]
