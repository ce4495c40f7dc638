"""The model folder: `model.json` and `arrays.safetensors`. Reading its description loads no torch."""

import hashlib
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors.numpy

from stc.arrays.channels import CHANNELS, MEMBRANE
from stc.errors import InputError
from stc.io.writers import atomic, write_json
from stc.migrations.models import upgraded
from stc.version import __version__

if TYPE_CHECKING:
    from stc.models.parts import ModelParts

FORMAT = 4
SHIPPED = ("cnn", "forest", "maps")
TISSUES = ("fly", "mouse", "fib")  # fly TEM, mouse cortex, FIB-SEM
FOR_ALL = "cnn-all"  # the CNN that has learnt from every public stack
# Stored models and corrections refer to these by name, so a name always keeps its weights.
NAMES = (FOR_ALL, "cnn-general", *(f"{kind}-{tissue}" for kind in SHIPPED for tissue in TISSUES))
DESCRIPTION, ARRAYS = "model.json", "arrays.safetensors"
WEIGHT_NAMES = ("edge_on", "edge_off", "node_on", "node_off", "region_on", "region_off")
# The methods that a model may borrow from a shipped one, and how the names of their arrays begin.
BORROWABLE = {"paper": "edges/", "graphcut": "graphcut/", "gala": "gala/", "threshold": "threshold/"}
LARGEST_DESCRIPTION = 2**24  # bytes
WAY_OUT = "Copy the whole model folder again, or train it anew."


def members(model: str | Path) -> list[str]:
    """Returns the models that a name stands for. "forest" and "maps" are one for each tissue."""
    if isinstance(model, str) and model == "cnn":
        return [FOR_ALL]
    if isinstance(model, str) and model in SHIPPED:
        return [f"{model}-{tissue}" for tissue in TISSUES]
    path = str(model)
    return [f"./{path}" if isinstance(model, Path) and is_shipped(path) else path]


def cnn_of(member: str) -> str:
    """Returns the shipped CNN for the tissue of another shipped model."""
    return "cnn-" + member.rpartition("-")[2]


def is_shipped(model: str | Path) -> bool:
    return isinstance(model, str) and model in (*SHIPPED, *NAMES)


def locate(model: str | Path) -> Path:
    """Returns the folder of a shipped model's name, else that path. A folder with such a name is `./cnn`."""
    if is_shipped(model):
        return Path(__file__).parent / members(model)[0]
    path = Path(str(model)).expanduser()
    return path.parent if path.name == DESCRIPTION and path.is_file() else path


def read_info(model: str | Path) -> dict[str, Any]:
    """Returns the checked content of model.json."""
    path = locate(model) / DESCRIPTION
    if not path.is_file():
        cause = f"holds no {DESCRIPTION}" if path.parent.is_dir() else "is not a folder"
        raise InputError(
            f"{model} {cause}. Give a folder that stc-train wrote, or one of {', '.join(SHIPPED)}."
        )
    try:
        with path.open("rb") as file:
            info = json.loads(file.read(LARGEST_DESCRIPTION))  # from bytes, it detects marks and UTF-16
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). {WAY_OUT}") from None
    version = info.get("format") if isinstance(info, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has no format version, so it is not a model of stc. {WAY_OUT}")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, and this stc reads up to {FORMAT}. Upgrade stc.")
    size, weights, borrowed = info.get("pixel_size", ""), info.get("weights"), info.get("borrowed", {})
    channels = info.get("channels", [MEMBRANE])
    sound = {
        "classifier": info.get("classifier") in SHIPPED,
        "pixel_size": size is None or _is_positive(size),
        **{
            key: not info.get(key) or _is_positive(info[key])
            for key in ("data_pixel_size", "membrane_share", "voxel_size", "calibration")
        },
        "membrane_level": not (level := info.get("membrane_level")) or (_is_positive(level) and level < 1),
        "volume_share": not (share := info.get("volume_share")) or (_is_positive(share) and share <= 1),
        "uses_raw": isinstance(info.get("uses_raw"), bool),
        "weights": isinstance(weights, dict) and all(_is_number(weights.get(name)) for name in WEIGHT_NAMES),
        "channels": isinstance(channels, list)
        and channels[:1] == [MEMBRANE]
        and all(c in CHANNELS for c in channels),
        "arrays_sha256": isinstance(info.get("arrays_sha256"), str),
        "borrowed": isinstance(borrowed, dict) and borrowed.keys() <= BORROWABLE.keys(),
    }
    for key, good in sound.items():
        if not good:
            raise InputError(f"{path}: the entry '{key}' is missing or wrong. {WAY_OUT}")
    for lender in borrowed.values():
        if lender not in NAMES:
            raise InputError(f"{path} borrows from {lender!r:.40}, which is no shipped model. {WAY_OUT}")
    return info


def _is_positive(value: Any) -> bool:
    return _is_number(value) and value > 0


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e9 and math.isfinite(value)


def _read(model: str | Path) -> tuple[dict[str, Any], bytes]:
    info, path = read_info(model), locate(model) / ARRAYS
    if not path.is_file():
        raise InputError(f"{path} is missing. {WAY_OUT}")
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != info["arrays_sha256"]:
        raise InputError(f"{path} is damaged, or belongs to another {DESCRIPTION}. {WAY_OUT}")
    return info, content


def _of_method(method: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: array for name, array in arrays.items() if name.startswith(BORROWABLE[method])}


def _lent(method: str, lender: str) -> dict[str, Any]:
    return _of_method(method, safetensors.numpy.load(_read(lender)[1]))


def fingerprint(model: str | Path) -> str:
    """Returns a hash of all that is in a model, or in one that it borrows from. Refuses a damaged one."""
    infos = [_read(member)[0] for member in members(model)]
    infos += [_read(name)[0] for info in infos for name in sorted({*info.get("borrowed", {}).values()})]
    described = "".join(json.dumps(info, sort_keys=True) for info in infos)
    return hashlib.sha256(described.encode()).hexdigest()


def load_parts(model: str | Path, device: str = "auto") -> "ModelParts":
    from stc.models.formats import assemble
    from stc.nets.devices import choose_device, within_memory

    (info, content), device = _read(model), choose_device(device).device
    borrowed = info.get("borrowed", {})
    if is_shipped(model):  # so that whatever is made from it borrows in turn
        info["borrowed"] = dict.fromkeys(BORROWABLE, members(model)[0]) | borrowed
    try:
        lent = {name: array for loan in borrowed.items() for name, array in _lent(*loan).items()}
        with within_memory():
            return assemble(*upgraded(info, safetensors.numpy.load(content) | lent), device)
    except InputError:
        raise
    except (
        safetensors.SafetensorError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"{locate(model) / ARRAYS} does not fit its {DESCRIPTION} ({cause}). {WAY_OUT}"
        ) from None


def save_parts(parts: "ModelParts", folder: Path) -> None:
    """Writes a model, without the methods that are still those of the pretrained model in its `info`."""
    from stc.models.formats import arrays_of

    arrays, borrowed = arrays_of(parts), {}
    for method, lender in parts.info.get("borrowed", {}).items():
        own = _of_method(method, arrays)
        if safetensors.numpy.save(own) == safetensors.numpy.save(_lent(method, lender)):
            arrays, borrowed[method] = {name: arrays[name] for name in arrays.keys() - own}, lender
    content = safetensors.numpy.save(arrays)
    description = {
        "format": FORMAT,
        "stc_version": __version__,
        "classifier": parts.classifier,
        "pixel_size": parts.pixel_size,
        "channels": list(parts.channels),
        "uses_raw": parts.uses_raw,
        "membrane_level": parts.stc.level,
        "weights": dict(zip(WEIGHT_NAMES, parts.paper.weights.tolist(), strict=True)),
        "edge_features": list(parts.stc.edge_classifier.features),
        "link_features": list(parts.linker.classifier.features) if parts.linker else None,
        "volume_features": list(parts.volumetric.edge_classifier.features) if parts.volumetric else None,
        "voxel_size": parts.volumetric.voxel_size if parts.volumetric else None,
        "volume_share": parts.volumetric.share if parts.volumetric else None,
        "lessons": [dict(lesson.weights) for lesson in parts.lessons],
        "borrowed": borrowed,
        "arrays_sha256": hashlib.sha256(content).hexdigest(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    with atomic(folder / ARRAYS) as file:
        file.write(content)
    write_json(folder / DESCRIPTION, description | parts.info | description)
