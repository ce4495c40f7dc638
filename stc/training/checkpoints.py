"""Lightning checkpoints as safetensors, so that resuming unpickles nothing."""

import json
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from stc.errors import InputError


class SafeCheckpoints(CheckpointIO):
    """Tensors go into the file's body, and the structure around them into its header as JSON."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        tensors: dict[str, torch.Tensor] = {}

        def pack(value: Any) -> Any:
            if isinstance(value, torch.Tensor):
                tensors[name := str(len(tensors))] = value.detach().cpu().contiguous().clone()
                return {"tensor": name}
            if isinstance(value, dict):  # as pairs, since JSON would turn an optimiser's integer keys to text
                return {"pairs": [[key, pack(item)] for key, item in value.items()]}
            return [pack(item) for item in value] if isinstance(value, list | tuple) else value

        structure = json.dumps(pack(checkpoint))
        partial = Path(path).with_suffix(".partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        save_file(tensors, partial, {"structure": structure})
        partial.replace(path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> Any:
        def unpack(value: Any) -> Any:
            if isinstance(value, list):
                return [unpack(item) for item in value]
            if not isinstance(value, dict):
                return value
            if "pairs" in value:
                return {key: unpack(item) for key, item in value["pairs"]}
            # A copy, or the file would stay mapped, and Windows could not replace it after the next epoch.
            return file.get_tensor(value["tensor"]).clone()

        try:
            with safe_open(path, "pt") as file:
                return unpack(json.loads(file.metadata()["structure"]))
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: the checkpoint is damaged ({error}). Delete it to train anew."
            ) from None

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
