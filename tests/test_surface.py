"""What users' programs rely on. Later versions may add to it, and must not take from it."""

import dataclasses
import inspect
from pathlib import Path

from omegaconf import OmegaConf

import stc
import stc.metrics
from stc.cli.configs import config_folder
from stc.cli.user_yaml import flatten


def keeps(function, pinned):
    """Whether it still has these parameters, and any later one has a default."""
    now = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    then = [*inspect.signature(eval(f"lambda {pinned}: None")).parameters.values()]
    return now[: len(then)] == then and all(each.default is not each.empty for each in now[len(then) :])


def test_names():
    assert set(stc.__all__) >= {
        "Editor",
        "InputError",
        "Model",
        "Result",
        "__version__",
        "export_result",
        "load_model",
        "open_result",
    }
    classes = {"RandError", "RandIndex", "VariationOfInformation", "TolerantEditDistance"}
    assert set(stc.metrics.__all__) >= {"overlap_scores", "volume_scores", "tolerant_edit_distance", *classes}
    fields = [field.name for field in dataclasses.fields(stc.Result)]
    assert fields[:7] == ["labels", "probabilities", "status", "gap", "seconds", "confidence", "model"]
    assert all(
        map(inspect.isdatadescriptor, (stc.Result.membranes, stc.Model.classifier, stc.Model.pixel_size))
    )


def test_signatures():
    pinned = {
        stc.load_model: "model='cnn', device='auto'",
        stc.Model.segment: "self, image, *, raw=None, mask=None, method='stc', bias=0.0, solver='fast', "
        "time_limit=60.0, pixel_size=None, axes=None, channel=None, invert=False, tile=1024, halo=80, "
        "link=False, section_thickness=None, block=64, isotropic=True, segments=None, offsets=None, "
        "adapt=True",
        stc.Model.edit: "self, image, *, corrections=None, **options",
        **dict.fromkeys((stc.Editor.merge, stc.Editor.split), "self, a, b"),
        **dict.fromkeys((stc.Editor.undo, stc.Editor.redo, stc.Editor.learn, stc.Result.edit), "self"),
        stc.Editor.question: "self, section=None, *, about=None",
        stc.Editor.save: "self, path",
        stc.Editor.remove: "self, index",
        stc.Editor.redraw: "self, stroke, radius=3",
        stc.Editor.annotate: "self, point, *, name=None, type=None, finished=None",
        stc.open_result: "folder, file=None",
        stc.export_result: "folder, *, neurons=None, min_volume=0.0, workers=1",
        **dict.fromkeys((stc.metrics.overlap_scores, stc.metrics.volume_scores), "truth, labels"),
        stc.metrics.tolerant_edit_distance: "truth, labels, tolerance=20",
        stc.metrics.TolerantEditDistance.__init__: "self, tolerance=20, **kwargs",
    }
    assert not [function for function, parameters in pinned.items() if not keeps(function, parameters)]
    assert keeps(lambda a, b=1: 0, "a") and not keeps(lambda a, b: 0, "a") and not keeps(lambda b: 0, "a")
    assert all(map(inspect.isdatadescriptor, (stc.Editor.labels, stc.Editor.history)))


def test_config_keys():
    lines = Path(__file__).with_name("config_keys.txt").read_text().splitlines()[1:]
    pinned = {name: set(keys) for name, *keys in map(str.split, lines)}
    for path in config_folder().rglob("*.yaml"):
        name = path.relative_to(config_folder()).with_suffix("").as_posix()
        keys = set(flatten(OmegaConf.to_container(OmegaConf.load(path)))) - {"defaults", "_target_"}
        assert pinned.pop(name, set()) <= keys, name
    assert not pinned
