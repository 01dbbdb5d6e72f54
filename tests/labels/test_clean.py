"""`lightning-bilevel clean`, from the command to its two files."""

import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from lightning_bilevel.cli import main
from tests.images import write_colours
from tests.labels.support import as_csv, read, shops, write_shops

pytestmark = pytest.mark.usefixtures("brief")

HOSTILE = "=<img src=x onerror=alert(1)>\"'&amp;"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text.append(text)

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.fixture
def hostile_table():
    rows = [[{"bar": HOSTILE, "Köln": "</dd><script>", "city": "<i>"}.get(c, c) for c in row] for row in shops()]
    Path("shops.csv").write_text(as_csv(rows), encoding="utf-8")
    Path("suspects.csv").write_text("my notes")
    main(["clean", "shops.csv", "--label", "kind"])


def assert_text_stays_text(page):
    assert {HOSTILE, "</dd><script>", "<i>"} <= set(page.text)
    assert page.all("img") == page.all("i") == []
    assert page.all("script") == [{"type": "application/json", "id": "review"}, {}]
    assert len(page.all("li")) == 6


def test_a_table(hostile_table):
    rows = read("suspects-v1.csv")
    assert sorted(int(row["row"]) for row in rows if row["suspect"] == "1") == list(range(0, 60, 10))
    assert all(int(row["line"]) - 2 == int(row["row"]) == int(row["id"]) - 1000 for row in rows)
    assert {row["row"]: row["suggested_label"] for row in rows}["20"] == f"'{HOSTILE}"
    assert [float(row["probability_wrong"]) > 0.5 for row in rows] == [True] * 6 + [False] * 54
    assert Path("suspects.csv").read_text() == "my notes"
    assert_text_stays_text(Page(Path("suspects-v1.html").read_text("utf-8")))


@pytest.fixture
def stray(tmp_path):
    write_colours(tmp_path / "photos", 12)
    return Path("photos/blue/blue-0.png").rename(f"photos/red/{HOSTILE}.png")


def test_a_folder_with_a_trusted_one_a_broken_image_and_the_cache(stray, tmp_path, colour_model, messages):
    write_colours(tmp_path / "checked", 2, seed=1, classes=["red"]).joinpath("red").rename("checked/Red ")
    Path("photos/green/broken.jpg").write_text("not an image")
    main(["clean", "photos", "--trusted", "checked", "--output", "out"])
    rows, page = read("out/suspects.csv"), Page(Path("out/suspects.html").read_text("utf-8"))
    assert (len(rows), [*rows[0].values()][:3]) == (36, [str(stray), "red", "blue"])
    assert [(image["alt"], image["src"][:15]) for image in page.all("img")] == [(stray.name, "data:image/jpeg")]
    assert "photos/green/broken.jpg (" in messages.getvalue()
    assert colour_model == [1, 32, 7]
    colour_model.clear()
    stray.rename("photos/blue/back.png")
    main(["clean", "photos"])
    assert colour_model == [1, 1]  # The trial of the size, and the broken file.
    assert {row["suspect"] for row in read("suspects.csv")} == {"0"}
    assert messages.getvalue().count("Review the suspects") == 1


def test_a_column_of_image_paths(stray, colour_model):
    files = sorted(Path("photos").glob("*/*"))
    rows = [[str(file.relative_to("photos")).replace("/", "\\"), file.parent.name] for file in files]
    Path("photos/list.csv").write_text(as_csv([["file", "label"], *rows, ["red/gone.png", "red"]]))
    main(["clean", "photos/list.csv"])
    assert read("suspects.csv")[0]["row"] == str(files.index(stray))
    assert Page(Path("suspects.html").read_text("utf-8")).all("img")[0]["alt"] == stray.name


def test_numbers_stay_numbers_and_formulas_stay_text():
    cells = ["-1.5e-06", "-0,11", "+3%", "-1+cmd|' /C calc'!A0", "=1", "@SUM(1)"]
    rows = [[*row, cells[number % 6] if number else "=note"] for number, row in enumerate(shops("label"))]
    Path("shops.csv").write_text(as_csv(rows), encoding="utf-8")
    main(["clean", "shops.csv", "--ignore", "=note"])
    assert {row["'=note"] for row in read("suspects.csv")} == {*cells[:3], *(f"'{cell}" for cell in cells[3:])}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent", "absent does not exist"),
        ("splits", "'train', 'val' in splits are splits, not classes"),
        ("photos --label kind", "--label does not apply"),
        ("photos --trusted shops.csv", "Pass a folder"),
        ("photos --output shops.csv", "Nothing can be written"),
        ("shops.csv", "Pass --label with one of 'id'"),
        ("photos", r"pip install \"\.\[models\]\""),
    ],
)
def test_mistakes(stray, words, message, monkeypatch):
    write_shops("shops.csv")
    for split in ("train", "val"):
        write_colours(Path("splits", split), 1)
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(SystemExit, match=message):
        main(["clean", *words.split()])


@pytest.mark.slow
def test_no_network_says_what_to_do(stray):
    offline = {**os.environ, "HF_HOME": "empty", "HF_HUB_OFFLINE": "1"}
    ended = subprocess.run(
        [sys.executable, "-m", "lightning_bilevel", "clean", "photos"], env=offline, capture_output=True
    )
    assert b"pass its folder as --model" in ended.stderr
    assert b"Traceback" not in ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("model", ["facebook/dinov2-small", "timm/resnet18.a1_in1k", "resnet18", "microsoft/resnet-50"])
def test_real_image_models(stray, model):
    main(["clean", "photos", "--model", model])
    assert read("suspects.csv")[0]["path"] == str(stray)


@pytest.mark.slow
def test_a_real_text_model_from_a_folder():
    from transformers import AutoModel, AutoTokenizer

    for kind in (AutoModel, AutoTokenizer):
        kind.from_pretrained("sentence-transformers/all-MiniLM-L6-v2").save_pretrained("model")
    words = {"good": ["lovely", "excellent", "wonderful", "great"], "bad": ["awful", "terrible", "horrible", "poor"]}
    things = ["room", "meal", "film", "book", "coat", "trip"]
    rows = [[f"The {thing} was {word}", label] for label in words for word in words[label] for thing in things]
    rows[3][1] = "bad"
    Path("reviews.csv").write_text(as_csv([["review", "label"], *rows]))
    main(["clean", "reviews.csv", "--model", "model"])
    assert read("suspects.csv")[0]["row"] == "3"
