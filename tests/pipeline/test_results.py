"""Confidence, the choice of a model, and results that are of no use."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import variation_of_information

import stc
from stc.data.synthetic import draw_section
from stc.graph.regions import RegionGraph
from stc.io.opening import array_stack
from stc.models.folder import load_parts, members
from stc.pipeline import choice
from stc.pipeline.choice import most_confident
from stc.pipeline.confidence import LOW, PIXELS_PER_FACE, Uncertainty, advice
from stc.project.plan import Section
from tests.plain import PLAIN

IMAGE, TRUTH = draw_section(5, (256, 256))


def doubt_of(views, edges, usual_share=None):
    """Each edge is a pixel long."""
    lengths = np.full(len(edges), 1 / PIXELS_PER_FACE)
    return Uncertainty.of_map(views, usual_share) + Uncertainty.of_edges(edges, lengths)


def test_the_doubt_of_tiles_adds_up_to_that_of_the_section():
    views, edges = np.random.default_rng(0).random((2, 500)) ** 8, np.tile([0, 0.1, 0.5, 1], 125)
    first, second, whole = (
        doubt_of(views[:, part], edges[part], 0.1) for part in (np.s_[:99], np.s_[99:], np.s_[:])
    )
    assert (first + second).expected_voi == pytest.approx(whole.expected_voi)
    assert (whole.boundary, whole.weakness) == pytest.approx((250, 62.5))
    assert Uncertainty.of_map(np.array([[0, 1.0], [0, 1]])).confidence == 1 and Uncertainty().confidence == 0


def test_weak_boundaries_lower_the_confidence_of_a_net_that_agrees_with_itself():
    views = np.array([[0.0, 0.95], [0, 0.85]]).repeat(5000, 1)
    firm, weak = (doubt_of(views, np.full(10_000, level)).confidence for level in (0.99, 0.7))
    assert min(firm, Uncertainty.of_map(views).confidence) > 0.7 and weak < LOW


def test_without_a_fitted_classifier_the_doubt_is_the_voi_that_doubtful_merges_decide():
    sizes, edges = np.array([30, 10, 20, 40, 5]), np.array([[0, 1], [1, 2], [2, 3], [3, 4]])
    doubt = Uncertainty.of_merges(edges, np.array([0.1, 0.5, 0.7, 0.4]), sizes)
    without, merged = (np.repeat(ids, sizes) for ids in ([1, 1, 2, 3, 4], [1, 1, 1, 2, 2]))
    assert doubt.at_stake / doubt.interior == pytest.approx(sum(variation_of_information(without, merged)))

    # Faint lines alone are no reason for doubt, as a new tissue's all are faint.
    def confidence(probabilities, predict):
        stats = {"contact": np.ones(4), "apart": np.array(probabilities)}
        graph = RegionGraph(np.arange(5), edges, {"interior": sizes}, stats)
        return (Uncertainty(1, 1, 0.2) + Uncertainty.of_graph(graph, np.full(4, 1000), predict)).confidence

    plain, fitted = PLAIN.edge_classifier, load_parts("cnn-fly").stc.edge_classifier
    assert confidence([0.7] * 4, plain) > LOW > confidence([0.5] * 4, plain)
    assert confidence([0.7] * 4, fitted) < LOW


def test_linking_and_bias_hardly_change_the_confidence():
    smeared = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 1, IMAGE.shape), 2)
    model, stack = stc.load_model("cnn-fly"), np.stack([IMAGE + 250 * smeared] * 2)
    plain = model.segment(stack, pixel_size=4, axes="zyx").confidence
    for options in ({"link": True, "section_thickness": 40}, {"bias": -0.3}, {"bias": 0.3}):
        other = model.segment(stack, pixel_size=4, axes="zyx", **options).confidence
        assert other == pytest.approx(plain, abs=0.05)


def test_confidence_falls_as_a_section_gets_worse_and_a_warning_says_what_to_do(caplog):
    model, noise = stc.load_model("cnn-fly"), np.random.default_rng(0).normal(0, 1, IMAGE.shape)
    smeared = ndimage.gaussian_filter(noise, 2)
    stack = np.stack([IMAGE, IMAGE + 250 * smeared, IMAGE + 600 * smeared, 0 * IMAGE])
    confidence = model.segment(stack, pixel_size=4, mask=np.ones(IMAGE.shape)).confidence
    assert 1 >= confidence[0] > confidence[1] >= confidence[2] >= confidence[3] == 0 and confidence[2] < LOW
    assert "pixel_size=" in caplog.text and "stc-view" in caplog.text
    caplog.clear()
    assert model.segment(IMAGE, pixel_size=4).confidence.shape == (1,) and "WARNING" not in caplog.text


def test_the_advice_names_poor_sections_but_not_the_worst():
    assert advice({1: 0.9, 2: 0.8}) is None
    assert "in 4 of 5 sections" in (text := advice({1: 0.9, 2: 0.1, 3: 0.4, 4: 0.2, 5: 0.3}))
    assert "near section 4 and 5," in text


def test_the_surest_model_is_chosen_and_a_sure_one_ends_the_search():
    lost, unsure, sure = (Uncertainty(1, 1, disagreement) for disagreement in (0.5, 0.25, 0.01))

    def chosen(*doubts):
        return most_confident(members("maps"), dict(zip(members("maps"), doubts, strict=False)).__getitem__)

    assert chosen(lost, lost, unsure) == "maps-fib"
    assert chosen(lost, sure) == "maps-mouse"
    assert chosen(unsure, lost, lost) == "maps-fly"


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_choice_rests_on_three_tiles_however_few_the_sections(count, monkeypatch):
    stack = array_stack(np.tile(IMAGE, (count, 5, 5)), "image", axes="zyx", pixel_size=4)
    parts, seen = load_parts("cnn-fly", "cpu"), set()

    def uncertainty_of_tile(_, section, plan, tile):
        seen.add((section.z, tile))
        return Uncertainty(1, 1, 0.25)

    monkeypatch.setattr(choice, "uncertainty_of_tile", uncertainty_of_tile)
    monkeypatch.setattr(choice, "_cnn", lambda *_: parts)  # so that all three have the same tiles
    choice.choose(members("forest"), lambda _: parts, [Section(stack, z) for z in range(count)])
    assert len(seen) == 3 and {z for z, _ in seen} == set(range(count))


def test_a_pixel_size_that_is_far_too_small_is_pointed_out(caplog):
    assert (
        stc.load_model("cnn-fly").segment(draw_section(5, (640, 640))[0], pixel_size=1.4).confidence[0] < LOW
    )
    assert "is pixel_size= too small?" in caplog.text


@pytest.mark.parametrize(("level", "said"), [(0.02, "one neuron"), (0.98, "membrane")])
def test_a_useless_result_says_so(level, said, caplog):
    probabilities = level + np.random.default_rng(0).uniform(-0.01, 0.01, (256, 256))
    result = stc.load_model("maps-fly").segment(probabilities, method="threshold", pixel_size=4)
    assert f"nearly all of it came out as {said}" in caplog.text and result.confidence[0] == 0
