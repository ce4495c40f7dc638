"""What users' programs rely on. Later versions may add to it, and must not take from it."""

import dataclasses
import inspect
from pathlib import Path

from omegaconf import OmegaConf

import stc
import stc.metrics
from stc.cli.configs import config_folder
from stc.cli.user_yaml import flatten


def signature(function):
    whole = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in whole.parameters.values()]
    return str(inspect.Signature(bare))


def test_names():
    assert set(stc.__all__) >= {
        "Editor",
        "InputError",
        "Model",
        "Result",
        "__version__",
        "load_model",
        "open_result",
    }
    classes = {"RandError", "RandIndex", "VariationOfInformation", "TolerantEditDistance"}
    assert set(stc.metrics.__all__) == {"overlap_scores", "volume_scores", "tolerant_edit_distance", *classes}
    fields = [field.name for field in dataclasses.fields(stc.Result)]
    assert fields == ["labels", "probabilities", "status", "gap", "seconds", "confidence", "model"]
    assert all(
        map(inspect.isdatadescriptor, (stc.Result.membranes, stc.Model.classifier, stc.Model.pixel_size))
    )


def test_signatures():
    assert signature(stc.load_model) == "(model='cnn', device='auto')"
    assert signature(stc.Model.segment) == (
        "(self, image, *, raw=None, mask=None, method='stc', bias=0.0, solver='fast', time_limit=60.0, "
        "pixel_size=None, axes=None, channel=None, invert=False, tile=1024, halo=80, "
        "link=False, section_thickness=None, block=64, isotropic=True, segments=None, offsets=None)"
    )
    assert signature(stc.Model.edit) == "(self, image, *, corrections=None, **options)"
    methods = {
        name: signature(getattr(stc.Editor, name))
        for name in ("merge", "split", "question", "undo", "redo", "save")
    }
    assert [*methods.values()] == [
        *["(self, a, b)"] * 2,
        "(self, section=None)",
        *["(self)"] * 2,
        "(self, path)",
    ]
    assert all(map(inspect.isdatadescriptor, (stc.Editor.labels, stc.Editor.history)))
    assert signature(stc.open_result) == "(folder, file=None)" and signature(stc.Result.edit) == "(self)"
    assert signature(stc.Editor.remove) == "(self, index)"
    assert signature(stc.metrics.overlap_scores) == "(truth, labels)"
    assert signature(stc.metrics.volume_scores) == "(truth, labels)"
    assert signature(stc.metrics.tolerant_edit_distance) == "(truth, labels, tolerance=20)"
    assert signature(stc.metrics.TolerantEditDistance.__init__) == "(self, tolerance=20, **kwargs)"


def test_config_keys():
    lines = Path(__file__).with_name("config_keys.txt").read_text().splitlines()[1:]
    pinned = {name: set(keys) for name, *keys in map(str.split, lines)}
    for path in config_folder().rglob("*.yaml"):
        name = path.relative_to(config_folder()).with_suffix("").as_posix()
        keys = set(flatten(OmegaConf.to_container(OmegaConf.load(path)))) - {"defaults", "_target_"}
        assert pinned.pop(name) == (set() if name.startswith("experiment/") else keys), name
    assert not pinned
