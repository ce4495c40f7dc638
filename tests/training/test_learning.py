import numpy as np
import pytest
import torch
from scipy import ndimage
from sklearn.svm import LinearSVC

from stc.data.synthetic import draw_section
from stc.methods.paper import build_graph
from stc.methods.planar.graph import planar_graph
from stc.methods.planar.solve import Solver
from stc.methods.planar.terms import paper_terms
from stc.training import bundle
from stc.training.gold import BRIDGE, face_losses, gold_standard
from stc.training.structured import StructuredExample, learn_weights


def test_bundle_method_reaches_a_minimum_known_on_paper():
    # |w - c| + w^2 / 2 is least at c, clipped to [-1, 1].
    centre, gaps = np.array([3.0, -0.5, 0.0, -2.0]), []
    found = bundle.minimise(
        lambda w: (abs(w - centre).sum(), np.sign(w - centre)),
        4,
        1.0,
        1e-8,
        200,
        lambda _, gap, w: gaps.append(gap),
    )
    assert found == pytest.approx([1, -0.5, 0, -1], abs=1e-3)
    assert gaps[-1] <= 1e-8 and (np.diff(gaps) <= 1e-9).all()


def test_bundle_method_finds_the_svm_of_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5))
    y = np.sign(x @ [1, -2, 0, 0.5, 1] + rng.normal(size=200))

    def hinge(w):
        slack = 1 - y * (x @ w)
        return slack.clip(0).sum(), -((slack > 0) * y) @ x

    expected = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-8, max_iter=10**6).fit(x, y).coef_[0]
    assert bundle.minimise(hinge, 5, 1.0, 1e-7, 300) == pytest.approx(expected, abs=1e-2)


def test_gold_standard_keeps_apart_what_a_vote_would_merge(breaches):
    graph = planar_graph(np.kron(np.arange(1, 16).reshape(3, 5), np.ones((6, 6), int)))
    truth = ndimage.label(np.tile(np.arange(30) != 14, (18, 1)))[0]
    assert (graph.face_means(truth == 0) < 0.5).all()
    gold = gold_standard(graph, truth)
    assert np.flatnonzero(gold).tolist() == [0, 3, 8, 13] and not breaches(graph, gold)
    assert np.flatnonzero(face_losses(graph, gold, truth)[1:] == 1 + BRIDGE).tolist() == [2, 7, 12]


def test_weights_from_one_section_give_back_its_gold_standard(breaches):
    truth = draw_section(0, (128, 128))[1]
    probabilities = ndimage.gaussian_filter((truth == 0).astype(np.float32), 1)
    graph = build_graph(torch.from_numpy(probabilities))[0]
    gold = gold_standard(graph, truth)
    assert not breaches(graph, gold)
    outline = gold[graph.sides[:, 0]] != gold[graph.sides[:, 1]]
    terms = paper_terms(graph, 0.1 + 0.8 * outline, 1 - graph.face_means(probabilities))
    lesson = StructuredExample(Solver(graph), terms, gold, face_losses(graph, gold, truth))
    weights = learn_weights([lesson])
    assert np.array_equal(lesson.solver.solve(terms.costs(weights)).membrane, gold)
    assert np.array_equal(learn_weights([lesson, lesson], threads=2), learn_weights([lesson, lesson]))
