"""The review page, in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from lightning_bilevel import clean, correct
from tests.labels.support import as_csv, shops

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("browser"),
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
]

HOSTILE = "=<img src=x onerror=alert(1)>\"'&amp;,</script>{{7*7}}\u202e"


@pytest.fixture
def page():
    """It fails the test on any request, dialog or error."""
    events = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-sandbox"])
        page = browser.new_page()
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("data:", "blob:"))
                or request.is_navigation_request()
                or events.append(request.url)
            ),
        )
        page.on("console", lambda message: events.append(message.text))
        for kind in ("dialog", "pageerror"):
            page.on(kind, lambda event: events.append(event))
        yield page
        browser.close()
    assert not events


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
    page.select_option("#choice", label=HOSTILE)
    page.keyboard.press("Enter")
    expect(page.locator("#left")).to_have_text("2 of 6 left")
    cards.nth(5).get_by_text("Drop").click()
    cards.nth(5).get_by_text("Accept").click()
    page.click("#undo")
    page.reload()
    expect(page.locator("#left")).to_have_text("1 of 6 left")
    page.select_option("#filter", index=1)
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
