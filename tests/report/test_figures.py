import numpy as np
import pytest

from stc.export.report import figures


@pytest.mark.parametrize("has_image", [True, False])
def test_the_overview_shows_each_stage_in_its_panel(section, has_image):
    image, labels = section["image"] if has_image else None, section["labels"]
    figure = figures.overview(image, section["probabilities"], section["stages"], labels)
    shown = {axes.get_title(): axes.images[-1].get_array()[..., :3] for axes in figure.axes}
    assert len(shown) == 6
    assert ("Raw section" in shown) == has_image
    assert np.array_equal(shown["Membranes"].any(-1), labels > 0)
    assert len(np.unique(shown["Neurons"].reshape(-1, 3), axis=0)) == labels.max() + 1
    # Angle 0 is red, and its opposite cyan.
    assert np.allclose(shown["Orientation as hue"][47, [10, 70]], [[255, 0, 0], [0, 255, 255]], atol=4)


def test_priors_share_one_scale_and_leave_out_what_is_no_edge(section):
    stages = section["stages"]
    edges, regions = (
        a.images[0] for a in figures.priors(stages["edge_prior"], stages["region_prior"]).axes[:2]
    )
    assert edges.get_clim() == regions.get_clim() == (0, 1)
    assert np.array_equal(edges.get_array().mask, np.isnan(stages["edge_prior"]))
