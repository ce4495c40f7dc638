import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from stc import metrics
from stc.errors import InputError
from stc.metrics.scoring import score_section, summarise

NAMES = ("RandError", "RandIndex", "VariationOfInformation", "TolerantEditDistance")


def collection():
    return MetricCollection([getattr(metrics, name)() for name in NAMES])


def numbers(scores):
    return {key: value.item() for key, value in scores.compute().items()}


@pytest.fixture
def stacks(mosaic):
    rng = np.random.default_rng(0)
    return torch.tensor(np.array([[mosaic(rng) for _ in range(3)] for _ in range(2)]))


def test_stacks_and_single_sections_give_the_summary(stacks):
    preds, target = stacks
    scores = collection()
    scores.update(preds[:2], target[:2])
    scores.update(preds[2].numpy(), target[2].numpy())
    expected = summarise(map(score_section, target.numpy(), preds.numpy()))
    expected |= {"RandError": expected.pop("rand_error"), "RandIndex": expected.pop("rand_index")}
    assert numbers(scores) == pytest.approx(expected, abs=1e-4)


def test_refuses_stacks_of_different_lengths(stacks):
    with pytest.raises(InputError, match="shape"):
        metrics.RandError().update(stacks[0], stacks[1, :2])


@pytest.mark.skipif(not torch.distributed.is_available(), reason="this torch has no distributed support")
@pytest.mark.slow
def test_two_processes_give_the_same_as_one(stacks, tmp_path):
    np.save(tmp_path / "stacks.npy", stacks.numpy())
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(Path(metrics.__file__).parents[2]),
    }
    workers = [
        subprocess.Popen([sys.executable, __file__, rank, tmp_path], env=environment) for rank in ("0", "1")
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone = collection()
    alone.update(*stacks)
    for rank in (0, 1):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == pytest.approx(numbers(alone))


def test_the_plain_functions_need_no_torch():
    code = "import sys, stc.metrics.scoring; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(metrics.__file__).parents[2]).returncode == 0


def score_a_share(rank, folder):
    torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    scores = collection()
    scores.update(*np.load(folder / "stacks.npy")[:, rank::2])
    (folder / f"{rank}.json").write_text(json.dumps(numbers(scores)))
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    score_a_share(int(sys.argv[1]), Path(sys.argv[2]))
