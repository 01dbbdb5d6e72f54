"""The review page, in a real browser."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from lightning_bilevel import SetupError, clean, correct
from tests.labels.support import as_csv, shops, write_bitmaps

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("browser"),
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
]

HOSTILE = "=<img src=x onerror=alert(1)>\"'&amp;,</script>{{7*7}}\u202e"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    """It fails the test on any request, dialog or error."""
    events = []

    def note(request):
        if not (request.url.startswith(("data:", "blob:")) or request.is_navigation_request()):
            events.append(request.url)

    with browser.new_context() as context:
        context.on("request", note)
        for kind in ("console", "dialog", "weberror"):
            context.on(kind, lambda event: events.append(event))
        yield context.new_page()
    assert not events


def show(page, found):
    page.goto(found.save()[1].resolve().as_uri())
    return page.locator("#suspects li")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def assert_left(page, left, of):
    expect(page.locator("#left")).to_have_text(f"{left} of {of} left")


def fruit(classes=("apple", "banana", "cherry"), rows=300):
    """Every tenth label is the next class's."""
    truth = np.arange(rows) % len(classes)
    features = 9 * np.eye(len(classes))[truth] + np.random.default_rng(0).normal(size=(rows, len(classes)))
    return pd.DataFrame(features).assign(label=np.array(classes)[(truth + (np.arange(rows) % 10 == 0)) % len(classes)])


@pytest.fixture(scope="module")
def found():
    return clean(fruit())


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    assert download.value.suggested_filename == "decisions.csv"
    download.value.save_as("decisions.csv")
    return "decisions.csv"


def test_a_review_by_keyboard_and_mouse_survives_a_reload_and_corrects_the_file(page):
    rows = [[{"bar": HOSTILE, "Köln": "</dd><script>", "city": "<i>"}.get(c, c) for c in row] for row in shops()]
    Path("shops.csv").write_text(as_csv(rows), encoding="utf-8")
    found = clean("shops.csv", "kind")
    order, cards = found.decisions().row.tolist(), page.locator("#suspects li")
    page.goto(found.save()[1].resolve().as_uri())
    assert HOSTILE in page.locator(".given").all_text_contents()
    expect(page.locator("#left")).to_have_text("6 of 6 left")
    for key in ("a", "k", "d", "d", "u"):
        page.keyboard.press(key)
    expect(page.locator("#left")).to_have_text("3 of 6 left")
    page.keyboard.press("c")
    page.keyboard.type("onerror")
    page.keyboard.press("Enter")
    expect(page.locator("#left")).to_have_text("2 of 6 left")
    cards.nth(5).get_by_text("Drop").click()
    cards.nth(5).get_by_text("Accept").click()
    page.click("#undo")
    page.reload()
    expect(page.locator("#left")).to_have_text("1 of 6 left")
    page.fill("#filter", "tea")
    expect(page.locator("#suspects li:visible")).to_have_count(2)

    correct("shops.csv", downloaded(page), "fixed.csv")
    wanted = pd.read_csv("shops.csv")
    wanted.loc[[order[0], order[3]], "kind"] = [found.table.suggested_label[order[0]], HOSTILE]
    pd.testing.assert_frame_equal(pd.read_csv("fixed.csv"), wanted.drop([order[2], order[5]]).reset_index(drop=True))
    assert '"=' not in Path("decisions.csv").read_text("utf-8")

    pd.read_csv("decisions.csv")[:2].to_csv("first.csv", index=False)
    page.goto(clean("shops.csv", "kind", trusted="first.csv").save()[1].resolve().as_uri())
    assert set(pd.read_csv(downloaded(page)).row) == set(order) - {order[4]}


def test_thousands_of_suspects_are_shown_a_page_at_a_time_and_fit_a_phone(page):
    random, truth = np.random.default_rng(0), np.arange(16_000) % 4
    labels = (truth + (np.arange(16_000) % 3 == 0) * random.integers(1, 4, 16_000)) % 4
    frame = pd.DataFrame({"x": truth + random.normal(size=16_000) / 20, "a long name" * 9: "w" * 300, "label": labels})
    found = clean(frame)
    page.set_viewport_size({"width": 360, "height": 640})
    page.goto(found.save()[1].resolve().as_uri())
    count = found.table.suspect.sum()
    assert count > 5000
    expect(page.locator("#suspects li:visible")).to_have_count(100)
    for _ in range(101):
        page.keyboard.press("a")
    expect(page.locator("#left")).to_have_text(f"{count - 101:,} of {count:,} left")
    expect(page.locator("li.current")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_typing_into_the_filter_filters_and_decides_nothing_and_back_keeps_it(page, found):
    show(page, found)
    page.click("#filter")
    page.keyboard.type("banana")
    assert_left(page, 10, 10)
    expect(page.locator("#download")).to_be_disabled()
    press(page, "Enter", "k")
    page.goto("about:blank")
    page.go_back()
    expect(page.locator("#filter")).to_have_value("banana")
    assert_left(page, 9, 10)
    assert page.locator("li:visible .given").all_text_contents() == ["banana"] * 10
    page.fill("#filter", "no such class")
    press(page, "Enter", "Tab", "Tab", "a", "ArrowDown")
    page.fill("#filter", "")
    assert_left(page, 29, 30)


def test_only_a_card_in_view_is_decided(page, found):
    cards = show(page, found)
    for key, place in (("k", 15), ("a", 29), ("d", 8)):
        page.focus("a")
        cards.nth(place).evaluate("card => card.scrollIntoView()")
        press(page, key)
        assert_left(page, 30, 30)
        expect(page.locator("li.current")).to_be_in_viewport()
    press(page, "d")
    expect(page.locator("li.decided")).to_be_in_viewport()


def test_two_pages_of_one_file_lose_no_decision(page):
    trusted = (9 * np.eye(3)[[0, 1, 2, 2]] - [[0], [0], [0], [30]], ["apple", "banana", "cherry", "damson"])
    first = clean(fruit(), trusted=(pd.DataFrame(trusted[0]), trusted[1]))
    show(page, first)
    press(page, "c", *"dam", "Enter")
    other, row = page.context.new_page(), first.decisions().row[0]
    show(other, second := clean(fruit(), trusted=np.arange(300) == row, seed=1))  # It lacks that row and that class.
    press(other, "d")
    assert_left(page, 28, 30)
    page.reload()
    for one in (page, other):
        saved = pd.read_csv(downloaded(one), index_col="row", keep_default_na=False)
        assert saved.new_label.to_dict() == {row: "damson", second.decisions().row[1]: ""}


def test_the_latest_decision_counts_in_the_next_round(page, found):
    cards, rows = show(page, found), found.decisions().row
    press(page, "a", "a", "a")
    second = clean(fruit(), trusted=downloaded(page))
    cards.nth(0).get_by_text("Drop").click()
    cards.nth(1).get_by_text("Reset").click()
    show(page, second)
    assert pd.read_csv(downloaded(page), index_col="row").decision.to_dict() == {rows[0]: "drop", rows[2]: "relabel"}
    pd.read_csv("decisions.csv").assign(decision="keep").to_csv("edited.csv", index=False)
    show(page, clean(fruit(), trusted="edited.csv"))
    assert pd.read_csv(downloaded(page)).decision.tolist() == ["keep"] * 2


def test_a_decision_is_reset_after_a_reload_and_a_double_click_is_one_step(page, found):
    cards = show(page, found)
    cards.nth(0).get_by_text("Drop").dblclick()
    assert_left(page, 29, 30)
    press(page, "u")
    expect(page.locator("#undo")).to_be_disabled()
    cards.nth(0).get_by_text("Choose").dblclick()
    assert_left(page, 30, 30)
    press(page, "Escape", "a")
    page.reload()
    press(page, "ArrowUp", "r")
    page.reload()
    assert_left(page, 30, 30)


def test_saving_has_a_key_and_is_one_tab_away(page, found):
    show(page, found)
    press(page, *"k" * 20)
    with page.expect_download():
        press(page, "s")
    press(page, "Shift+Tab")
    expect(page.locator("#download")).to_be_focused()


def test_many_classes_with_long_names_are_searched_and_shown_whole(page):
    names = [
        f"{'a name that begins like all the others, ' * 3}number {number}".replace(",", "") for number in range(121)
    ]
    show(page, found := clean(fruit(names, 1210).iloc[:, :-1].to_numpy(), fruit(names, 1210).label))
    press(page, "c")
    expect(page.locator("#choices button")).to_have_count(121)
    page.keyboard.type("NUMBER 11")
    expect(page.locator("#choices button")).to_have_count(11)
    assert page.locator("#choices button").evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")
    page.get_by_role("button", name=names[117]).click()
    saved = pd.read_csv(downloaded(page))
    assert (saved.row[0], saved.new_label[0]) == (found.decisions().row[0], names[117])


def test_a_long_text_and_a_wide_row_can_be_read_to_their_ends_while_choosing(page):
    frame = fruit(rows=60).assign(
        **{f"c{n}": "x" for n in range(60)}, text="word " * 2000 + "THE END", last="LAST CELL"
    )
    card = show(page, clean(frame)).first
    press(page, "c")
    assert card.locator("dd").nth(-2).text_content() == frame.text[0]
    card.locator(".sample").hover()
    page.mouse.wheel(0, 10_000)
    expect(card.get_by_text("LAST CELL")).to_be_in_viewport()
    expect(page.locator("#search")).to_be_in_viewport()


def test_a_grid_of_images_and_a_class_folder_that_begins_with_a_space(page, colour_model):
    write_bitmaps("photos", classes=(" red", "green", "blue"))
    for name, colour in ((" red", "lime"), ("green", "blue"), ("blue", "red")):
        Image.new("RGB", (1200, 900), colour).save(f"photos/{name}/0.bmp")
    page.set_viewport_size({"width": 480, "height": 900})
    cards = show(page, found := clean("photos"))
    press(page, "ArrowDown")
    expect(cards.nth(2)).to_be_focused()
    page.set_viewport_size({"width": 1280, "height": 900})
    press(page, "ArrowLeft", "ArrowLeft", "c")
    image, chooser = cards.first.locator("img"), page.locator("#chooser").bounding_box()
    expect(image).to_be_in_viewport(ratio=1)
    box = image.bounding_box()
    assert image.evaluate("image => image.naturalWidth") == 1200 and 600 < box["width"] <= chooser["x"] - box["x"]
    press(page, "Escape", "a", "a", "a")
    assert " red/0.bmp" in found.decisions().path.tolist()
    copy = correct("photos", downloaded(page), "fixed")
    assert Path(copy, "green/0.bmp").read_bytes() == Path("photos/ red/0.bmp").read_bytes()
    assert sorted(folder.name for folder in copy.iterdir()) == [" red", "blue", "green"]


def test_decisions_on_other_images_of_the_same_names_and_sizes_are_refused(page, colour_model):
    write_bitmaps("photos")
    write_bitmaps("others", seed=1)
    show(page, clean("photos"))
    press(page, "d")
    with pytest.raises(SetupError, match="made on other data"):
        correct("others", downloaded(page), "fixed")
    show(page, clean("others"))
    assert_left(page, 3, 3)


def test_the_warning_of_a_browser_that_cannot_save_stays_in_view(page, found):
    page.add_init_script("Storage.prototype.setItem = () => { throw new Error('full'); }")
    show(page, found)
    expect(page.locator("#unsaved")).to_be_in_viewport()
    press(page, *"a" * 25)
    expect(page.locator("#unsaved")).to_be_in_viewport()
    assert len(pd.read_csv(downloaded(page))) == 25


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_all_text_has_the_contrast_that_wcag_asks_for(page, found, scheme):
    def luminance(colour):
        parts = np.array(colour[:3]) / 255
        return np.where(parts <= 0.04045, parts / 12.92, ((parts + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722]

    page.emulate_media(color_scheme=scheme)
    show(page, found)
    press(page, "a")
    for element in page.locator("li.decided :is(dt, dd, b, small, button), #toolbar :is(strong, button)").all():
        pixels = np.array(Image.open(io.BytesIO(element.screenshot(scale="css"))).convert("RGB")).reshape(-1, 3)
        colours, counts = np.unique(pixels, axis=0, return_counts=True)
        own = element.evaluate("one => getComputedStyle(one).color.match(/\\d+/g).map(Number)")
        low, high = sorted([luminance(colours[counts.argmax()]), luminance(own)])
        assert (high + 0.05) / (low + 0.05) >= 4.5
