"""The loss of a net for many tissues, and the reuse of crops."""

import numpy as np
import pytest
import torch

from stc.training import targets
from stc.training.replay import KEPT_BATCHES, Replay


def test_the_crossing_loss_is_the_sum_over_all_lines():
    rng, side, length = np.random.default_rng(0), 16, targets.LINE
    logits, membrane = rng.normal(0, 2, (side, side)), rng.random((side, side)) ** 9
    weights = (rng.random((side, side)) > 0.02) * rng.uniform(0.5, 1, (side, side))
    total = 0.0
    for each, share, weight in ((logits, membrane, weights), (logits.T, membrane.T, weights.T)):
        for row, start in np.ndindex(side, side - length + 1):
            line = row, slice(start, start + length)
            crosses, said = min(share[line].max() / targets.CREST, 1), 1 / (1 + np.exp(-each[line].max()))
            total -= weight[line].min() * (crosses * np.log(said) + (1 - crosses) * np.log(1 - said))
    given = torch.tensor(np.array([[membrane * weights, (1 - membrane) * weights]]))
    found = targets.crossing_loss(torch.tensor(logits)[None, None], given)
    assert float(found) == pytest.approx(targets.LINE_WEIGHT * total / weights.sum())


def test_a_crest_that_is_a_pixel_off_costs_less_than_a_gap():
    membrane = torch.zeros(1, 1, 40, 40)
    membrane[..., 20] = 1
    given, hit = torch.cat([membrane, 1 - membrane], 1), 10 * membrane - 5
    lines = [targets.crossing_loss(each, given) for each in (hit.roll(1, -1), hit * 0 - 5)]
    pixels = [targets.loss_of(each, given) for each in (hit.roll(1, -1), hit * 0 - 5)]
    assert lines[0] < lines[1] / 2 and pixels[0] > pixels[1]


def test_replay_draws_whole_crops_from_the_latest_ones():
    torch.manual_seed(0)
    replay, pattern = Replay(), torch.arange(16.0).reshape(4, 4)
    turned = [each.rot90(turns) for each in (pattern, pattern.T) for turns in range(4)]
    for number in range(KEPT_BATCHES + 20):
        batch = replay.batch(torch.stack([pattern, pattern * 0 + number])[None], 30)
        assert batch.shape == (30, 2, 4, 4) and any(torch.equal(batch[0, 0], each) for each in turned)
        assert max(number - KEPT_BATCHES + 1, 0) <= batch[:, 1].min() <= batch[:, 1].max() <= number
    assert len(batch[:, 1].unique()) > 15


def pull_on(logits, strokes):
    """How hard a fine-tuning pulls at each pixel of a net that is still the pretrained one."""
    logits, maps = logits.clone().requires_grad_(), logits.sigmoid()
    (targets.stroke_loss(logits, maps, strokes) + targets.holding_loss(logits, maps, strokes)).backward()
    return logits.grad[0, 0]


def test_strokes_pull_only_where_the_net_is_wrong():
    logits, strokes = torch.full((1, 1, 40, 60), -12.0), torch.zeros(1, 2, 40, 60)
    logits[..., 10], logits[..., 25], logits[..., 50] = 3.0, 0.3, -1.0  # a clear membrane, and two weak ones
    strokes[0, 0, 15:25, 10:13] = strokes[0, 1, 15:25, 35:42] = 1  # beside the clear one, and on no membrane
    assert pull_on(logits, strokes).abs().max() < 1e-6
    strokes[0, 0, 15:25, 50] = strokes[0, 1, 20, 22:29] = 1
    pull = pull_on(logits, strokes)
    assert pull[13:27, 50].sum() < -0.01 and pull[20, 25] > 0.001
    assert pull[:, :20].abs().max() < 1e-6 and pull[:10].abs().max() < 1e-6
