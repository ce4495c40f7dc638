import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from stc.export.report import pictures
from stc.export.report.html import ReportPage, SideView, captioned, drawn, render, sample

MARKUP = "</script><img src=x onerror=\"document.title='run'\"> & {{ 7*7 }} é.tif"


def test_the_sample_is_everything_or_an_even_spread():
    assert sample(0) == []
    assert sample(10) == list(range(10))
    spread = sample(1000)
    assert (len(spread), spread[0], spread[-1]) == (16, 0, 999)
    assert np.ptp(np.diff(spread)) <= 1


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report, and fails the test if the page logs an error or asks for anything but itself."""
    tab = browser.new_page(offline=True, viewport={"width": 900, "height": 700})
    file, faults = tmp_path / "report.html", []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda line: line.type == "error" and faults.append(line.text))
    tab.on("request", lambda r: r.url.startswith((file.as_uri(), "data:")) or faults.append(r.url))

    def show(pages, *arguments):
        shown = [captioned(drawn(page), title, {}) for title, page in pages]
        file.write_text(render(shown, *arguments), encoding="utf-8")
        tab.goto(file.as_uri())
        return tab

    yield show
    tab.close()
    assert not faults


def colour_at(tab, x, y):
    """What the screen shows at a pixel of the section."""
    left, top = tab.evaluate(
        "([x, y]) => { const m = view.getScreenCTM(); return [m.a * x + m.e, m.d * y + m.f] }",
        [x + 0.5, y + 0.5],
    )
    shot = tab.screenshot(clip={"x": left, "y": top, "width": 2, "height": 2})
    return Image.open(io.BytesIO(shot)).convert("RGB").getpixel((0, 0))


def test_a_reader_can_fade_switch_zoom_and_step(show, section):
    first = ReportPage(**section, facts={"status": "optimal", "gap": 0.00123456})
    second = replace(first, image=None, truth=None, stages={})
    tab = show(
        [("first", first), ("second", second)], 2, {"scores": {"rand_error": 0.125, "voi": 0.5, "ted": 0.25}}
    )
    assert "0.125" in tab.inner_text("#totals")
    assert "0.00123" in tab.inner_text("#facts")

    assert np.ptp(colour_at(tab, 10, 10)) > 30
    tab.fill("#fade", "0")
    assert np.ptp(colour_at(tab, 10, 10)) == 0

    assert tab.inner_text("#gap-count") == "1"
    assert colour_at(tab, 39, 12) == (255, 230, 0)
    tab.uncheck("#mark")
    assert np.ptp(colour_at(tab, 39, 12)) == 0

    tab.click("#stages >> text=Orientation")
    assert colour_at(tab, 10, 47)[0] > 200 > colour_at(tab, 70, 47)[0]

    tab.click("#stages >> text=Errors")
    tab.fill("#fade", "100")
    assert "Merges\n1" in tab.inner_text("#legend")
    assert {colour_at(tab, x, 60) for x in (5, 75)} == {(213, 94, 0), (255, 255, 255)}

    tab.click("#in")
    assert tab.get_attribute("#view", "viewBox") == "20 16 40 32"
    tab.drag_and_drop(
        "#view", "#view", source_position={"x": 300, "y": 99}, target_position={"x": 9, "y": 99}
    )
    assert tab.get_attribute("#view", "viewBox") == "40 16 40 32"
    tab.click("#fit")
    assert tab.get_attribute("#view", "viewBox") == "0 0 80 64"

    tab.keyboard.press("ArrowRight")
    assert tab.inner_text("#title") == "second"
    assert tab.locator("#stages button").all_inner_texts() == ["Map", "Membranes", "Neurons"]
    assert tab.is_hidden("#scored")
    tab.click("#previous")
    assert tab.inner_text("#title") == "first"


def test_names_stay_text_and_a_sample_is_stated(show, section):
    page = ReportPage(**section, facts={"note": MARKUP, "undecodable": "\udcff"})
    rows = [{"neurons": 3, "status": "optimal"}] * 999 + [{"neurons": 0, "status": "failed"}]
    tab = show([(MARKUP, page)], 1000, {"config": {"input": Path(MARKUP)}, "sections": rows})
    assert tab.inner_text("#title") == MARKUP
    assert (tab.title(), tab.locator("img").count()) == ("stc report", 0)
    assert "sample of 1 of 1,000 sections" in tab.inner_text("#scope")
    assert "2,997" in tab.inner_text("#totals")
    assert "failed\n1" in tab.inner_text("#totals")


def test_the_side_view_is_no_section(show, section):
    side = SideView("from the side", np.eye(4), np.eye(4, dtype=int), 5)
    tab = show([(name, ReportPage(**section, facts={})) for name in ("first", "second")], 2, {}, side)
    tab.click("#next")
    assert tab.inner_text("#position") == "2 / 2" and tab.is_disabled("#next")
    for title in ("from the side", "second"):
        tab.click("#side")
        assert tab.inner_text("#title") == title


def test_a_run_with_nothing_to_show_says_why(show):
    tab = show([], 1, {"errors": ["a.tif is cut short"]})
    assert tab.inner_text("#errors") == "a.tif is cut short"
    assert tab.is_hidden("#sections")


def test_a_blank_section_renders(show):
    blank = np.zeros((8, 8), np.uint8)
    tab = show([("blank", ReportPage(blank, blank, blank, blank, {}, {}))], 1, {})
    assert tab.inner_text("#gap-count") == "0"


def test_unlabelled_truth_is_grey_and_unscored():
    labels = np.repeat([[1, 0, 2, 0, 3]], 40, axis=0).repeat(30, axis=1)
    truth = np.where(np.arange(150) < 100, labels, -1)
    page = render([drawn(ReportPage(None, (labels == 0) * 1.0, labels, truth, {}, {}))], 1, {})
    assert '"mistakes": []' in page and "Grey is unlabelled" in page
    assert pictures.neurons(truth).convert("RGB").getpixel((149, 0)) == (128, 128, 128)
