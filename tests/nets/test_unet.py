import numpy as np
import torch
from scipy import ndimage

from stc.nets.unet import UNet


def test_the_map_of_a_net_that_may_dither_is_closed_and_its_other_channels_are_not():
    torch.manual_seed(0)
    net = UNet(1, [4], outputs=["membrane", "cleft"]).eval()
    image = np.random.default_rng(0).normal(size=(1, 1, 32, 32))
    before = net.predict(image)[0]
    net.may_dither = True
    after, inner = net.predict(image)[0], np.s_[1:-1, 1:-1]
    assert np.array_equal(after[0][inner], ndimage.grey_closing(before[0], 2)[inner])
    assert np.array_equal(after[1], before[1]) and (after[0] > before[0]).any()
    assert np.array_equal(net.views(image[0], mirrored=False)[0], after)
