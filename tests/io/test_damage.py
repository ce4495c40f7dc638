"""Damaged and hostile descriptions get a clear refusal, in little memory; and never other labels."""

import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile

import stc
from stc.cli import infer
from stc.io.opening import open_stacks
from tests import forms, placed

PIXELS = np.random.default_rng(0).integers(0, 256, (3, 20, 24), np.uint8)
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
BAD_XML = {
    "laughs": f'<?xml version="1.0"?><!DOCTYPE OME [<!ENTITY e0 "ha">{LAUGHS}]><OME>&e9;</OME>',
    "another file": '<?xml version="1.0"?><!DOCTYPE OME [<!ENTITY e SYSTEM "secret">]><OME>&e;</OME>',
    "nested": '<?xml version="1.0"?><OME>' + "<a>" * 10**5 + "</a>" * 10**5 + "</OME>",
    "huge": '<?xml version="1.0"?><OME>' + " " * 2**24 + "</OME>",
    "cut short": '<?xml version="1.0"?><OME><Image><Pixels SizeX="2',
}
BAD_JSON = {
    "nested": "[" * 10**5,
    "huge": " " * 2**24 + "{}",
    "lists": "[" + "[]," * 5_000_000 + "1]",
    "cut short": '{"a": [1',
}
DESCRIPTIONS = {
    "bdv": "bdv.xml",
    "ome-tiff-set": "set.companion.ome",
    "ome-zarr": "s.zarr/.zattrs",
    "funlib": "s.zarr/zarr.json",
    "n5": "s.n5/raw/s0/attributes.json",
    "precomputed": "s/info",
    "webknossos": "wk/datasource-properties.json",
}
ODD = [None, -1, 0, 1e308, 10**30, "", "../x", [], {}, [[]], True, 2.5]


def written(form, folder):
    return placed.FORMS[form](folder, PIXELS, [30, 4, 4], [1, 2, 3], "zyx", "nm")


def refused(path):
    tracemalloc.start()
    try:
        with pytest.raises(stc.InputError) as error:
            open_stacks(path, "image")
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()
    assert re.search("XML|JSON|over the limit|json of", str(error.value)) and len(str(error.value)) < 600


@pytest.mark.parametrize("form", DESCRIPTIONS)
def test_a_description_is_refused(form, tmp_path):
    path, file = written(form, tmp_path), tmp_path / DESCRIPTIONS[form]
    for text in (BAD_XML if file.suffix in (".xml", ".ome") else BAD_JSON).values():
        file.write_text(text)
        refused(path)


@pytest.mark.parametrize("text", BAD_XML.values(), ids=BAD_XML)
def test_the_xml_in_a_tiff_is_refused(text, tmp_path):
    refused(forms.tiff(name="s.ome.tif", description=text, metadata=None, ome=False)(tmp_path, PIXELS[0]))


def mutated(content, rng):
    """With one value of its JSON replaced or dropped, or some of its bytes."""
    if content.startswith(b"{") and rng.random() < 0.7:
        node = whole = json.loads(content)
        while True:
            key = [*node][rng.integers(len(node))] if isinstance(node, dict) else rng.integers(len(node))
            if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8):
                break
            node = node[key]
        node[key] = ODD[rng.integers(len(ODD))]
        if rng.random() < 0.2:
            del node[key]
        return json.dumps(whole).encode()
    at = rng.integers(len(content))
    return content[:at] + rng.bytes(rng.integers(3)) + content[at + rng.choice([1, 4, len(content)]) :]


@pytest.mark.parametrize("form", DESCRIPTIONS)
def test_a_mutated_description_is_read_or_refused(form, tmp_path):
    path, file, rng = written(form, tmp_path), tmp_path / DESCRIPTIONS[form], np.random.default_rng(0)
    content, refusals = file.read_bytes(), 0
    for _ in range(40):
        file.write_bytes(mutated(content, rng))
        try:
            stack = open_stacks(path, "image")[0][0]
            assert stack.read(0, (slice(0, 8),) * 2).ndim == 2 and stack.describe()
        except stc.InputError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize("pattern", ["project/maps/**/*.*", "project/result.json", "corrections.json"])
def test_a_mutated_result_is_refused_or_has_its_labels(command, pattern):
    tifffile.imwrite("maps.tif", np.stack([forms.membrane_map()] * 2), photometric="minisblack")
    command(infer.main, ["input=maps.tif", "model=maps-fly", "link=true", "output=out", "engine.workers=1"])
    with stc.open_result("out").edit() as editor:
        editor.merge((0, 10, 10), (1, 50, 60))
        editor.redraw([(0, 80, 80), (0, 80, 100)])
        editor.annotate((0, 80, 80), name="a")
        editor.merge(*editor.question())
        editor.learn()
        expected = np.asarray(editor.labels)
    files, rng, refusals = sorted(Path("out").glob(pattern)), np.random.default_rng(0), 0
    for _ in range(120):
        file = files[rng.integers(len(files))]
        file.write_bytes(mutated(content := file.read_bytes(), rng))
        try:
            labels = np.asarray(stc.open_result("out").labels)
            # Other corrections, or fewer, may be as sound as these.
            assert np.array_equal(labels, expected) or pattern == "corrections.json", file
        except stc.InputError:
            refusals += 1
        file.write_bytes(content)
    assert refusals > 20
