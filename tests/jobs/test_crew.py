"""A GPU is fed by a few processes. To PyTorch "cpu:0" is a device with a name, so it stands in for one."""

from concurrent.futures import Executor, Future
from contextlib import contextmanager

import pytest

from stc.jobs import engines
from stc.pipeline import tiles

JOB = "input=in.tif pixel_size=4 tile=80 halo=16"


class Noting(Executor):
    def __init__(self):
        self.tasks = set()

    def submit(self, task, *arguments):
        config = getattr(arguments[0], "config", None)
        self.tasks.add((task.__name__, config and config.device))
        future = Future()
        future.set_result(task(*arguments))
        return future


@pytest.mark.parametrize("classifier", ["cnn", "forest"])
def test_only_the_feeders_use_the_gpu(infer, save, drawn, monkeypatch, classifier):
    workers, feeders = Noting(), Noting()
    monkeypatch.setattr(
        engines, "local", contextmanager(lambda useful, **_: (yield engines.Workers(workers, 2, 3, feeders)))
    )
    save("in.tif", drawn[0][0])
    assert "The device is cpu:0." in infer(f"{JOB} classifier={classifier} device=cpu:0 output=gpu").err
    fed = {"try_device", "choose", *["classify"] * (classifier == "cnn")}
    assert feeders.tasks == {(task, "cpu:0") for task in fed}
    assert {task for task, device in workers.tasks if device == "cpu:0"} == {"offered_device"}
    feeders.tasks.clear()
    infer(f"{JOB} classifier={classifier} device=cpu output=cpu")
    assert not feeders.tasks


@pytest.mark.slow
def test_real_feeders_give_the_labels_of_one_process(infer, save, drawn, results, tmp_path):
    save("in.tif", drawn[0].repeat(2, axis=0))
    infer(f"{JOB} model=cnn-fly output=alone")
    infer(f"{JOB} model=cnn-fly output=fed device=cpu:0 engine.workers=2")
    assert results(tmp_path / "fed") == results(tmp_path / "alone")


@pytest.mark.parametrize("device", ["cpu", "cpu:0"])
@pytest.mark.parametrize(
    ("job", "views"),
    [("model=cnn-mouse link=true", 1), ("model=cnn-mouse", 2), ("model=cnn-fly link=true", 2)],
)
def test_only_a_net_that_says_so_links_without_the_mirrored_view(
    infer, save, drawn, monkeypatch, device, job, views
):
    counts, measure = set(), tiles.Uncertainty.of_map
    workers = engines.Workers(Noting(), 2, 3, Noting())
    monkeypatch.setattr(engines, "local", contextmanager(lambda useful, **_: (yield workers)))
    monkeypatch.setattr(
        tiles.Uncertainty, "of_map", lambda *given: counts.add(len(given[0])) or measure(*given)
    )
    save("in.tif", drawn[0][:2])
    infer(f"input=in.tif pixel_size=6 section_thickness=30 output=out device={device} {job}")
    assert counts == {views}
