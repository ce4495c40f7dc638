"""Training a U-Net with Lightning."""

import copy
import hashlib
import logging
import math
import signal
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.nn import functional as F
from torchmetrics import MetricCollection
from torchmetrics.classification import BinaryAccuracy, BinaryF1Score

from stc.classifiers.unet import UNet
from stc.errors import InputError
from stc.training.checkpoints import SafeCheckpoints
from stc.training.crops import Schedule, Sections
from stc.training.muon import Muon

log = logging.getLogger(__name__)


class MembraneModule(lightning.LightningModule):
    """Trains `net`, and keeps as `honest` its last state that had not seen the held-out sections."""

    def __init__(self, net: UNet, schedule: Schedule, name: str, checkpoint: Path) -> None:
        super().__init__()
        self.net, self.schedule, self.name, self.checkpoint = net.train(), schedule, name, checkpoint
        self.honest = copy.deepcopy(net).requires_grad_(False)
        scores = {
            "val_f1": BinaryF1Score(validate_args=False),
            "val_accuracy": BinaryAccuracy(validate_args=False),
        }
        self.scores = MetricCollection(scores, prefix=f"{name}/", compute_groups=False)  # type: ignore[arg-type]

    def _loss(self, batch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        logits = self.net(batch[:, :-2]).float()
        membrane, interior = batch[:, -2], batch[:, -1]
        total = ((membrane + interior) * F.softplus(logits) - membrane * logits).sum()
        return total / batch[:, -2:].sum().clamp(min=1), logits

    def training_step(self, batch: torch.Tensor) -> torch.Tensor:
        loss, _ = self._loss(batch)
        self.log(f"{self.name}/train_loss", loss, prog_bar=True, on_step=False, on_epoch=True, sync_dist=True)
        return loss

    def validation_step(self, batch: torch.Tensor) -> None:
        loss, logits = self._loss(batch)
        labelled = batch[:, -2:].any(1)
        self.scores.update(logits[labelled] > 0, batch[:, -2][labelled] > 0)
        self.log(f"{self.name}/val_loss", loss, prog_bar=True, sync_dist=True)
        self.log_dict(self.scores)

    def on_train_epoch_end(self) -> None:
        if self.current_epoch + 1 == self.schedule.honest_epochs:
            self.honest.load_state_dict(self.net.state_dict())
        self.trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def configure_optimizers(self) -> Any:
        schedule = self.schedule
        dtype = torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32
        optimiser = Muon(self.net.parameters(), schedule.rate, 0.05, dtype)
        # Devices share out an epoch's crops, so each takes fewer steps.
        epoch = math.ceil(schedule.epoch_steps / self.trainer.world_size)
        first, last = schedule.honest_epochs * epoch, schedule.epochs * epoch

        def factor(step: int) -> float:
            # Two ramps up and down, so that the honest net is a finished one too.
            peak, done = (1.0, step / first) if step < first else (0.3, (step - first) / max(last - first, 1))
            return peak * max(0.01, min(done / 0.03, 1, (1 - done) / 0.8))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class _ProgressOnStderr(TQDMProgressBar):
    def init_train_tqdm(self) -> Any:
        from tqdm import tqdm

        return tqdm(file=sys.stderr, disable=self.is_disabled or None, dynamic_ncols=True)

    def init_validation_tqdm(self) -> Any:
        from tqdm import tqdm

        return tqdm(disable=True)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        metrics = trainer.progress_bar_metrics  # reading them syncs the processes, so all must, not just one
        super().on_train_epoch_end(trainer, module)
        if self.is_enabled and not sys.stderr.isatty():  # a log file gets lines in place of a bar
            shown = ", ".join(f"{name} {value:.3f}" for name, value in metrics.items())
            log.info("Epoch %d of %s: %s", trainer.current_epoch + 1, trainer.max_epochs, shown)


def _precision(accelerator: str) -> str:
    """bfloat16 where the device has units for it; elsewhere it is slower than float32."""
    if accelerator != "cpu" and torch.cuda.is_available():
        quick = torch.cuda.is_bf16_supported(including_emulation=False)
    elif accelerator != "cpu" and torch.backends.mps.is_available():
        quick = False
    else:
        quick = torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if quick else "32-true"


def fit_net(
    name: str,
    data: Sections,
    folder: Path,
    trainer: Mapping[str, Any],
    loggers: Sequence[Any] = (),
    start: UNet | None = None,
) -> tuple[UNet, UNet]:
    """The finished net and the honest one. Resumes from the checkpoint of the same data and settings."""
    schedule = data.schedule
    torch.manual_seed(data.seed)
    net = copy.deepcopy(start) if start else UNet(len(data.kinds), schedule.widths)
    digest = hashlib.sha256(repr((schedule, data.seed, len(data.seen), trainer.get("devices"))).encode())
    for array in (*data.seen, *data.held_out, *(start.arrays().values() if start else ())):
        digest.update(array.tobytes())
    checkpoint = folder / f"{name}-{digest.hexdigest()[:12]}.safetensors"
    if resume := checkpoint.exists():
        log.info("Resuming the %s from %s", name, checkpoint)
    module = MembraneModule(net, schedule, name, checkpoint)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Crops cost a tenth of a step, and loader processes would take cores from the net.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of a deprecated part of torch
        runner = _trainer(trainer, schedule.epochs, loggers, folder)
        try:
            runner.fit(module, data, ckpt_path=checkpoint if resume else None)
        except SIGTERMException:  # it carries no status, so a killed training would count as a success
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into a silent exit
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    return module.net.eval(), module.honest.eval()


def _trainer(
    options: Mapping[str, Any], epochs: int, loggers: Sequence[Any], folder: Path
) -> lightning.Trainer:
    try:
        return lightning.Trainer(
            **{"precision": _precision(options.get("accelerator", "auto")), **options},
            max_epochs=epochs,
            reload_dataloaders_every_n_epochs=1,
            logger=list(loggers) or False,
            log_every_n_steps=1,
            callbacks=[_ProgressOnStderr()],
            # Inside a Slurm job, Lightning would otherwise take the job's tasks for its processes.
            plugins=[SafeCheckpoints(), LightningEnvironment()],
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            default_root_dir=folder,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"Lightning refuses the trainer options: {cause}. Use trainer=single.") from None
