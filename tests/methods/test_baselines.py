from dataclasses import replace
from functools import cache

import imageio.v3 as iio
import numpy as np
import pytest
import torch
from scipy import ndimage

from stc.arrays.bias import biased
from stc.arrays.samples import Sample, spread_crops
from stc.config import Config
from stc.errors import InputError
from stc.metrics import overlap_scores
from stc.models.folder import load_parts
from stc.models.formats import arrays_of, assemble
from stc.training import baselines

FITS = {
    "threshold": baselines.fit_threshold,
    "graphcut": baselines.fit_graphcut,
    "gala": lambda samples: baselines.fit_gala(samples, 0),
}
each_method = pytest.mark.parametrize("method", FITS)


def apply(method, probabilities, image, bias):
    problem = method.prepare(torch.tensor(probabilities, dtype=torch.float32), image)
    return method.render(problem, method.solve(problem, Config(bias=bias)))


def lattice(seed):
    """Square neurons behind walls that are so faint that a cut at 0.5 misses them."""
    rng = np.random.default_rng(seed)
    walls = ((np.indices((96, 96)) + rng.integers(8, 16)) % 24 < 4).any(0)
    noise = ndimage.gaussian_filter(rng.normal(size=(2, *walls.shape)), (0, 1, 1))
    probabilities = (0.05 + 0.37 * walls + 0.08 * noise[0]).clip(0, 1).astype(np.float32)
    return Sample(probabilities, (noise[1] - 2 * walls).astype(np.float32), ndimage.label(~walls)[0])


@cache
def fitted(method):
    """After a round trip through a model's arrays."""
    parts = replace(load_parts("maps-fly", "cpu"), **{method: FITS[method]([lattice(0)])})
    return getattr(assemble(parts.info, arrays_of(parts), "cpu"), method)


def voi(truth, membranes):
    return overlap_scores(truth, ndimage.label(~membranes)[0])["voi"]


@each_method
@pytest.mark.parametrize("with_image", [True, False])
def test_one_section_is_enough_to_segment_another(method, with_image):
    probabilities, image, truth = lattice(1)
    membranes = apply(fitted(method), probabilities, image if with_image else None, 0)
    assert voi(truth, membranes) < 0.2 < 3 < voi(truth, probabilities > 0.5)


@pytest.mark.parametrize("method", ["threshold", "graphcut"])
def test_a_higher_bias_gives_more_segments(method):
    probabilities = lattice(1)[0]
    # The walls fade from left to right, so that some are in doubt.
    fading = probabilities * np.linspace(1.3, 0.7, 96, dtype=np.float32)
    low, high = (ndimage.label(~apply(fitted(method), fading, None, bias))[1] for bias in (-0.5, 0.1))
    assert low < high


def test_bias_is_in_probability_units_at_even_odds():
    assert biased(0.5, -0.1) == pytest.approx(0.4)
    assert biased(0.2, 0) == pytest.approx(0.2)
    assert 0 < biased(0.2, -0.5) < biased(0.2, 0.5) < 1


@each_method
@pytest.mark.parametrize("shape", [(8, 8), (9, 70)])
def test_an_empty_map_is_one_neuron_and_a_full_map_at_most_one(method, shape):
    assert not apply(fitted(method), np.zeros(shape), np.zeros(shape), 0).any()
    membranes = apply(fitted(method), np.ones(shape), None, 0)
    assert membranes.shape == shape
    assert membranes.all() or not membranes.any()


@each_method
def test_fits_even_a_tiny_constant_map(method):
    flat = np.zeros((8, 8), np.float32)
    parameters = FITS[method]([Sample(flat, None, np.ones((8, 8), int))])
    assert not apply(parameters, flat, flat, 0).any()


@each_method
def test_damaged_parameters_are_refused(method):
    parts = load_parts("maps-fly", "cpu")
    arrays = arrays_of(parts)
    for lost in (key for key in arrays if key.startswith(method)):
        with pytest.raises(KeyError):
            assemble(parts.info, {key: value for key, value in arrays.items() if key != lost}, "cpu")
        if arrays[lost].size == 1:
            with pytest.raises(ValueError, match="no settings"):
                assemble(parts.info, arrays | {lost: np.array([np.nan])}, "cpu")


def test_tuning_reads_a_bounded_share_spread_over_all_sections():
    samples = [Sample(np.full((100, 90), i / 50), None, np.ones((100, 90), int)) for i in range(51)]
    subset = spread_crops(samples, 4, side=50)
    assert [truth.shape for _, _, truth in subset] == [(50, 45)] * 4
    assert [p[0, 0] for p, _, _ in subset] == pytest.approx([0, 1 / 3, 2 / 3, 1], abs=0.02)


def test_labels_without_a_neuron_are_refused():
    with pytest.raises(InputError, match="no neuron"):
        spread_crops([Sample(np.zeros((8, 8)), None, np.zeros((8, 8), int))], 1)


def test_on_real_maps_gala_beats_the_threshold_and_follows_the_bias(shared):
    def section(number):
        image, probabilities, mask = (
            iio.imread(shared / "isbi2012" / folder / f"{number}.png")[:256, :256].astype(np.float32)
            for folder in ("images", "maps-forest", "labels")
        )
        return Sample(probabilities / 255, (image - image.mean()) / image.std(), ndimage.label(mask)[0])

    probabilities, image, truth = section(20)
    parameters = {m: FITS[m]([section(17), section(18)]) for m in ("gala", "threshold")}

    def membranes(method, bias=0):
        return apply(parameters[method], probabilities, image, bias)

    assert voi(truth, membranes("gala")) < voi(truth, membranes("threshold"))
    fewer, even, more = (ndimage.label(~membranes("gala", bias))[1] for bias in (-0.3, 0, 0.3))
    assert fewer < even < more
