"""`stc-serve` on loopback: who may do what, and several people at once."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

import stc
from stc.cli import serve
from stc.web import server as web
from tests import wired as drawn
from tests.web.conftest import ask, link_for, revision, served
from tests.wired import INSIDE

pytest.importorskip("neuroglancer")
A, B, C, D = ([[*point]] for point in INSIDE)


def test_the_volumes_are_served_without_an_export_and_no_other_file_is(wired):
    wired()
    result = stc.open_result("out")
    with served(edits=False) as server:
        assert urlsplit(server.url).hostname == "127.0.0.1" and ask(server.url, "")[0] == 302
        chunk = ask(server.url, "precomputed/em/neurons/0/0-240_0-200_3-4")[1]
        np.testing.assert_array_equal(np.frombuffer(chunk, "<u4").reshape(200, 240), result.labels[3])
        mesh = ask(server.url, f"precomputed/em/neurons/mesh/{result.labels[INSIDE[1]]}.bin")[1]
        vertices = np.frombuffer(mesh, "<f4", 3 * int.from_bytes(mesh[:4], "little"), 4).reshape(-1, 3)
        assert vertices.mean(0) == pytest.approx((90 * 6, 100 * 6, 4 * 30), abs=25)
        lines = ask(server.url, f"precomputed/em/synapses/post/{result.labels[INSIDE[1]]}")[1]
        assert int.from_bytes(lines[:8], "little") == 3 and len(lines) == 8 + 3 * (28 + 8)
        outside = [
            "../../../summary.json",
            "%2e%2e/%2e%2e/__init__.py",
            "0/0-9999_0-9999_0-9",
            "9/0-1_0-1_0-1",
        ]
        for folder in ("precomputed/em/neurons", web.NEUROGLANCER, "page"):
            assert {ask(server.url, f"{folder}/{path}")[0] for path in (*outside, "server.py")} <= {403, 404}
        assert ask(server.url, "api/merge", {"seen": revision(server.url), "a": A, "b": B})[0] == 403
    assert not Path("out/precomputed").exists() and not Path("out/corrections.json").exists()


def test_a_request_that_is_not_allowed_or_malformed_changes_nothing(wired, monkeypatch):
    wired()
    with served() as server:
        owner, guest, viewer, gone = (
            server.url,
            *(link_for(server, name, name != "Vi") for name in ("Bo", "Vi", "Ex")),
        )
        assert ask(owner, "api/withdraw", {"name": "Ex"})[0] == 200
        good = {"seen": revision(owner), "a": A, "b": B}
        for url in (gone, owner[:-3] + "x/", owner.rsplit("/", 2)[0] + "/"):
            for path in ("", "precomputed/em/image/info", f"{web.NEUROGLANCER}/index.html", "page/page.js"):
                assert ask(url, path)[0] == 403
            assert ask(url, "api/merge", good)[0] == 403
        assert ask(viewer, "api/merge", good)[0] == ask(guest, "api/invite", {"name": "Me"})[0] == 403
        assert ask(guest, "api/merge", good, Origin="http://elsewhere.example")[0] == 403
        assert ask(guest, "api/merge", good, Host="other.example", Origin="http://other.example")[0] == 403
        for bad in (
            b"{",
            [],
            {},
            good | {"a": []},
            good | {"a": [[0, 1]]},
            good | {"b": [[0, 0, 999]]},
            good | {"seen": "1"},
            good | {"x": 1},
        ):
            status, answer = ask(guest, "api/merge", bad)
            assert status == 400 and answer["error"], bad
        assert ask(guest, "api/merge", b" " * 70_000)[0] == 413 and ask(guest, "api/run", {})[0] == 404
        monkeypatch.setattr(web, "RATE", 0)
        monkeypatch.setattr(web, "BURST", 2)
        assert [ask(viewer, "api/state", {})[0] for _ in range(3)] == [200, 200, 429]
        assert not Path("out/corrections.json").exists()
        assert urlsplit(guest).path.strip("/") not in Path("out/.stc/links.json").read_text()


def test_people_see_each_others_steps_undo_their_own_and_outlast_the_server(wired):
    wired()
    with served() as server:
        ann, bo, seen = server.url, link_for(server, "Bo"), revision(server.url)
        assert ask(ann, "api/merge", {"seen": seen, "a": A, "b": B})[0] == 200
        status, answer = ask(bo, "api/merge", {"seen": seen, "a": B, "b": C})
        assert status == 409 and "Ann has just changed" in answer["error"]
        assert ask(bo, "api/merge", {"seen": seen, "a": C, "b": D})[0] == 200
        assert ask(bo, "api/undo", {"seen": revision(bo), "index": 0})[0] == 400
        assert ask(ann, "api/undo", {"seen": revision(ann)})[0] == 200
        (step,) = ask(ann, "api/state", {})[1]["history"]
        assert "Bo" in step["text"] and "µm³" in step["text"]
        first, second = (
            ask(url, "api/ask", {"page": 0, "of_synapses": True})[1]["places"] for url in (ann, bo)
        )
        assert first != second
        partners = ask(bo, "api/neuron", {"place": B[0]})[1]["partners"]
        assert [(each["receives"], len(each["synapses"])) for each in partners] == [(False, 2), (False, 1)]
    with served(port=urlsplit(ann).port):
        assert ask(bo, "api/merge", {"seen": seen, "a": A, "b": B})[0] == 409
        assert [each["text"] for each in ask(ann, "api/state", {})[1]["history"]] == [step["text"]]


def test_steps_of_many_clients_at_once_hold_and_equal_their_replay(wired):
    wired()
    shutil.copytree("out", "replayed")

    def work(url):
        rng, accepted = np.random.default_rng(len(url) + urls.index(url)), 0
        for _ in range(10):
            a, b = rng.integers(drawn.SHAPE, size=(2, 1, 3)).tolist()
            status, _ = ask(
                url, f"api/{rng.choice(['merge', 'split'])}", {"seen": revision(url), "a": a, "b": b}
            )
            assert status in (200, 409)
            accepted += status == 200
        return accepted

    with served() as server, ThreadPoolExecutor(4) as threads:
        urls = [link_for(server, f"Guest {n}") for n in range(4)]
        accepted = sum(threads.map(work, urls))
    steps, labels = (
        json.loads(Path("out/corrections.json").read_text())["corrections"],
        stc.open_result("out").labels,
    )
    assert len(steps) == accepted > 5
    with stc.open_result("replayed").edit() as editor:
        for step in steps:
            getattr(editor, step["kind"])(step["a"], step["b"])
            assert (labels[*step["a"][0]] == labels[*step["b"][0]]) == (step["kind"] == "merge")
        np.testing.assert_array_equal(editor.labels, labels)


def test_the_command_prints_the_address_first_and_needs_the_result_for_itself(wired, command, monkeypatch):
    wired()
    monkeypatch.setattr(web.Server, "serve", lambda *_: None)
    assert "http://127.0.0.1:" in command(serve.main, ["out", "--edit"]).out.splitlines()[0]
    with stc.open_result("out").edit():
        assert "another editor" in command(serve.main, ["out", "--edit"], 2).err
        command(serve.main, ["out"])
    assert "no result for t.tif" in command(serve.main, ["out", "--file", "t.tif"], 2).err
    assert "PEM" in command(serve.main, ["out", "--certificate", "em.tif"], 2).err
