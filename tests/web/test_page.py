"""The page in a real Chromium, with real clicks and keys."""

import numpy as np
import pytest

import stc
from tests.web.conftest import link_for, served
from tests.wired import INSIDE

pytest.importorskip("neuroglancer")
VIEWER = "document.getElementById('viewer').contentWindow.viewer"


class Person:
    def __init__(self, browser, url, size=(1000, 640)):
        self.tab = browser.new_context(viewport=dict(zip(("width", "height"), size, strict=True))).new_page()
        self.tab.goto(url)
        self.tab.wait_for_selector("body[data-ready]")
        assert self.tab.evaluate(f"Boolean({VIEWER}.layerManager.getLayerByName('image'))")

    def click(self, place):
        """Scrolls the place into the middle of the view, and clicks there."""
        self.tab.evaluate(
            f"(p) => {{ {VIEWER}.position.value = Float32Array.from(p) }}", (np.flip(place) + 0.5).tolist()
        )
        panel = self.tab.frame_locator("#viewer").locator(".neuroglancer-rendered-data-panel").first
        self.tab.wait_for_timeout(200)
        panel.click(delay=50)

    def do(self, key, *places, then):
        self.tab.keyboard.press(key)
        for place in places:
            self.click(place)
        self.sees("#status", then)

    def sees(self, selector, text):
        self.tab.locator(selector, has_text=text).first.wait_for()

    def label_at(self, place):
        """What Neuroglancer has loaded there."""
        layers = f"{VIEWER}.layerManager.getLayerByName('neurons').layer.renderLayers"
        values = f"{layers}.map((each) => each.getValueAt(Float32Array.from(p)))"
        return self.tab.evaluate(f"(p) => Number({values}.find(Boolean))", (np.flip(place) + 0.5).tolist())


@pytest.mark.slow
def test_two_people_proofread_together(wired, browser):
    wired()
    first = stc.open_result("out").labels
    with served() as server:
        ann, bo = Person(browser, server.url), Person(browser, link_for(server, "Bo"))
        ann.click(INSIDE[1])
        ann.sees("#partners", "Gets from")
        ann.tab.locator("#name").press_sequentially("<i>muds</i>\n")  # its letters are keys elsewhere
        bo.sees("#history", "name: <i>muds</i>")
        bo.click(INSIDE[2])
        bo.do("m", INSIDE[2], INSIDE[3], then="Saved: merge")
        ann.sees("#history", "merge")
        for _ in range(100):
            if ann.label_at(INSIDE[3]) == first[INSIDE[2]]:
                break
            ann.tab.wait_for_timeout(100)
        assert ann.label_at(INSIDE[3]) == first[INSIDE[2]]
        ann.tab.locator("#name").blur()
        ann.do("s", (4, 30, 30), (4, 170, 30), then="Saved: split")
        bo.do("u", then="Taken back: merge")
        bo.do("c", (6, 20, 186), (6, 20, 174), then="Saved: synapse")
        ann.do("q", then="pass with Q")
        ann.do("d", then="Saved: no synapse")
        ann.do("n", then="pass with N")  # while the next question on synapses is still on its way
        ann.do("a", then="learn synapses")
        for person in (ann, bo):
            person.tab.context.close()
    with stc.open_result("out").edit() as editor:
        steps = [(each.kind, each.author) for each in editor.history]
        assert steps[:4] == [("name", "Ann"), ("split", "Ann"), ("synapse", "Bo"), ("no synapse", "Ann")]
        assert editor.labels[4, 30, 30] != editor.labels[4, 170, 30]
