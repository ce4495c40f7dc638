"""What a worker needs for any stage: the model, the config, the project and a place for unfinished work."""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from stc.arrays.allocation import keep_freed_memory
from stc.arrays.scale import Scale
from stc.config import Config
from stc.errors import InputError
from stc.models.folder import TISSUES, fingerprint, load_parts
from stc.project.plan import Tiling
from stc.project.project import MAP, Project
from stc.project.store import Store
from stc.volume.blocking import Blocking
from stc.volume.voxels import Voxel, zooms_for

if TYPE_CHECKING:
    from stc.fragments.linker import Linker
    from stc.fragments.volumetric import Volumetric
    from stc.models.parts import ModelParts

THIN = 20.0  # nm; sections closer than this are those of an ion beam
LENDERS = "cnn-fib", "cnn-mouse"  # their linkers serve the models that have none: for thin and thick sections
VOXEL_SIZE = 10.0  # nm, of the shipped 3D refiner
Seconds = dict[str, float]

_loading = threading.Lock()  # a Dask worker may run tasks on several threads


@dataclass(frozen=True)
class Setup:
    """A config and its model, as each worker gets them."""

    model: str  # a shipped model's name, or a folder
    fingerprint: str
    scales: dict[str, Scale]  # of each model that the name stands for
    config: Config
    loaded: "dict[str, ModelParts] | None" = None  # in a run that stays in this process

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.config.tile, self.config.halo, self.config.block)

    def on(self, device: str) -> "Setup":
        return replace(self, config=replace(self.config, device=device))

    def parts(self, chosen: str) -> "ModelParts":
        """Loads the chosen model. A folder may have another path now than in the plan of a resumed job."""
        name = chosen if chosen in self.scales else next(iter(self.scales))
        if self.loaded:
            return self.loaded[name]
        with _loading:
            _check(self.model, self.fingerprint)
            return _load(name, self.fingerprint, self.config.device)


@dataclass(frozen=True)
class Context:
    setup: Setup
    model: str  # of the tissues of a shipped model, the chosen one
    project: Project
    scratch: Store
    thickness: float  # nm
    voxel: Voxel = (1.0, 1.0, 1.0)  # nm between the sections that the job takes, and their pixels

    @property
    def config(self) -> Config:
        return self.setup.config

    @property
    def zooms(self) -> list[float]:
        """The voxels of the 3D refiner in one of the input, along each axis."""
        size = self.setup.scales[self.model].voxel or VOXEL_SIZE
        return zooms_for(self.voxel, size) if self.project.source == MAP else [1.0] * 3

    @property
    def blocks(self) -> Blocking:
        """The blocks in which fragments are cut, if the project is `in_blocks`."""
        return self.setup.tiling.blocks(
            self.project.shape, self.zooms, self.project.isotropic, self.project.linked
        )

    @property
    def parts(self) -> "ModelParts":
        return self.setup.parts(self.model)

    def unfinished(self, stage: str) -> Store:
        return self.scratch / self.project.folder_of(stage)


def stage(name: str) -> Callable[[Callable[..., Seconds | None]], Callable[..., Seconds]]:
    """Makes a stage return its seconds: under `name`, unless it names its own parts."""

    def decorate(function: Callable[..., Seconds | None]) -> Callable[..., Seconds]:
        @functools.wraps(function)
        def timed(*arguments: Any) -> Seconds:
            started = time.perf_counter()
            parts, total = function(*arguments), time.perf_counter() - started
            return (parts or {name: total}) | {"total": total}

        return timed

    return decorate


def linker_for(parts: "ModelParts", name: str, thickness: float) -> "Linker":
    """Returns a model's own linker, or else the shipped one for sections of about that thickness in nm."""
    if parts.linker and name not in LENDERS:
        return parts.linker
    linker = _shipped(lender_for(thickness), parts.device).linker
    assert linker
    return linker


def lender_for(thickness: float) -> str:
    return LENDERS[0] if thickness < THIN else LENDERS[1]


def volumetric_for(parts: "ModelParts") -> "Volumetric":
    """Returns a model's own 3D parts, or else those that have learnt from FIB-SEM."""
    volumetric = parts.volumetric or _shipped("cnn-fib", parts.device).volumetric
    assert volumetric
    return volumetric


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits work to one thread, so that workers share the cores, and sums run in one order everywhere."""
    import torch  # here, so that the process that only hands out tasks does without it

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_shipped = functools.cache(load_parts)


@functools.lru_cache(1)
def _check(model: str, expected: str) -> None:
    if fingerprint(model) != expected:
        raise InputError(f"{model} is not the same model on a worker. Give all machines the same files.")
    keep_freed_memory()


@functools.lru_cache(len(TISSUES) + 2)
def _load(model: str, fingerprint: str, device: str) -> "ModelParts":
    return load_parts(model, device)
