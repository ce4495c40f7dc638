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
from torchmetrics import MetricCollection
from torchmetrics.classification import BinaryAccuracy, BinaryF1Score

from stc.arrays.labels import neurons_of
from stc.errors import InputError
from stc.methods.stc import plain_multicut
from stc.metrics.modules import VariationOfInformation
from stc.nets.devices import has_bfloat16
from stc.nets.muon import Muon
from stc.nets.unet import UNet
from stc.progress import report
from stc.training.checkpoints import SafeCheckpoints
from stc.training.crops import CropModule, Schedule
from stc.training.targets import crossing_loss, holding_loss, loss_of, stroke_loss

VOI_NOISE = 0.2  # by this share VoI wavers between epochs; within it, the later state counts as the better

log = logging.getLogger(__name__)


class MembraneModule(lightning.LightningModule):
    """Trains `net`, and keeps as `held_out_net` its best state that had not seen the held-out sections."""

    def __init__(
        self, net: UNet, schedule: Schedule, name: str, checkpoint: Path | None, start: UNet
    ) -> None:
        super().__init__()
        self.net, self.schedule, self.name, self.checkpoint = net.train(), schedule, name, checkpoint
        self.held_out_net = copy.deepcopy(net).requires_grad_(False)
        self.pretrained = copy.deepcopy(start).eval().requires_grad_(False) if schedule.fine_tunes else None
        self.voi, self.best_voi = VariationOfInformation(), math.inf
        scores = {
            "val_f1": BinaryF1Score(validate_args=False),
            "val_accuracy": BinaryAccuracy(validate_args=False),
        }
        self.scores = MetricCollection(scores, prefix=f"{name}/", compute_groups=False)  # type: ignore[arg-type]

    def on_fit_start(self) -> None:
        self.net.lay_out()
        for layer in self.net.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):
                layer.train(not self.schedule.fine_tunes)
        if self.pretrained is not None:
            self.pretrained.lay_out()

    def _loss(self, batch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, targets = batch[:, : self.net.channels], batch[:, self.net.channels :]
        logits = self.net(inputs).float()
        loss = crossing_loss(logits, targets) if self.schedule.lines else 0
        if self.pretrained is None:
            return loss + loss_of(logits, targets), logits
        maps = self.pretrained(inputs).float().sigmoid()
        loss += stroke_loss(logits, maps, targets) if self.schedule.strokes else loss_of(logits, targets)
        return loss + holding_loss(logits, maps, targets), logits

    def training_step(self, batch: torch.Tensor) -> torch.Tensor:
        loss, _ = self._loss(batch)
        report(
            f"Training the {self.name}", self.global_step, self.schedule.epochs * self.schedule.epoch_steps
        )
        self.log(f"{self.name}/train_loss", loss, prog_bar=True, on_step=False, on_epoch=True, sync_dist=True)
        return loss

    def validation_step(self, batch: torch.Tensor) -> None:
        loss, logits = self._loss(batch)
        logits, membrane, interior = (
            logits[:, 0],
            batch[:, self.net.channels],
            batch[:, self.net.channels + 1],
        )
        labelled = membrane + interior > 0
        self.scores.update(logits[labelled] > 0, (membrane > interior)[labelled])
        self.log(f"{self.name}/val_loss", loss, prog_bar=True, sync_dist=True)
        self.log_dict(self.scores)
        if self._validates():
            truth = neurons_of((interior[0] == 0).cpu().numpy())
            self.voi.update(plain_multicut(logits[0].sigmoid().cpu().numpy()), truth)

    def _validates(self) -> bool:
        """Whether there are dense sections that the net has not seen yet."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        return bool(data.held_out) and data.is_dense and self.current_epoch < self.schedule.held_out_epochs

    def on_validation_epoch_end(self) -> None:
        if self._validates():
            voi = float(self.voi.compute()["voi"])
            self.voi.reset()
            self.log(f"{self.name}/val_voi", voi, prog_bar=True, sync_dist=True)
            self.best_voi = min(self.best_voi, voi)
            if voi <= self.best_voi * (1 + VOI_NOISE):
                self.held_out_net.load_state_dict(self.net.state_dict())

    def on_train_epoch_end(self) -> None:
        if self.current_epoch + 1 == self.schedule.held_out_epochs:
            if self.best_voi < math.inf:
                self.net.load_state_dict(self.held_out_net.state_dict())
            self.held_out_net.load_state_dict(self.net.state_dict())
        if self.checkpoint:
            self.trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best_voi"] = self.best_voi

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best_voi = checkpoint["best_voi"]

    def configure_optimizers(self) -> Any:
        schedule = self.schedule
        dtype = torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32
        optimiser = Muon(self.net.parameters(), schedule.rate, 0.05, dtype)
        # Devices share out an epoch's crops, so each takes fewer steps.
        epoch = math.ceil(schedule.epoch_steps / self.trainer.world_size)
        first, last = schedule.held_out_epochs * epoch, schedule.epochs * epoch

        def factor(step: int) -> float:
            # Two ramps up and down, so that the held-out net is a finished one too.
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


def _for_device(accelerator: str) -> dict[str, Any]:
    """Returns the options of the trainer that follow from the device."""
    # cuDNN would otherwise pick kernels that sum in any order, and one seed would give many models.
    return {"precision": "bf16-mixed" if has_bfloat16(accelerator) else "32-true"} | (
        {"deterministic": "warn"} if accelerator == "cuda" else {}
    )


def fit_net(
    name: str,
    data: CropModule,
    folder: Path | None,
    trainer: Mapping[str, Any],
    loggers: Sequence[Any] = (),
    start: UNet | None = None,
) -> tuple[UNet, UNet]:
    """Returns the finished net and the held-out one.

    With a `folder` for checkpoints, it resumes from that of the same data and settings.
    """
    schedule = data.schedule
    torch.manual_seed(data.seed)
    start = start or UNet(len(data.kinds), schedule.widths, data.seen[0].pixels.ndim - 1)
    net = start.with_outputs(data.outputs)
    data.outputs = net.outputs
    checkpoint = folder and folder / f"{name}-{_digest(data, net, trainer.get('devices'))}.safetensors"
    if resume := bool(checkpoint and checkpoint.exists()):
        log.info("Resuming the %s from %s", name, checkpoint)
    module = MembraneModule(net, schedule, name, checkpoint, start)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # On a CPU, loader processes would take cores from the net.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", ".*in eval mode at the start")  # the frozen norms
        warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of a deprecated part of torch
        runner = _trainer(trainer, schedule.epochs, loggers, folder)
        try:
            runner.fit(module, data, ckpt_path=checkpoint if resume else None)
        except torch.OutOfMemoryError:
            raise InputError(
                "The GPU ran out of memory. Close other programs that use it, lower cnn.crop, "
                "or use trainer.accelerator=cpu."
            ) from None
        except SIGTERMException:  # it carries no status, so a killed training would count as a success
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into a silent exit
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    return module.net.eval(), module.held_out_net.eval()


def goes_on_alone() -> bool:
    """Ends DDP, and tells whether this is its first process, which does the rest of the training."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return True
    first = torch.distributed.get_rank() == 0
    torch.distributed.destroy_process_group()
    return first


def _digest(data: CropModule, start: UNet, devices: Any) -> str:
    digest = hashlib.sha256(repr((data.schedule, data.seed, len(data.seen), devices)).encode())
    for array in (*(section.pixels for section in (*data.seen, *data.held_out)), *start.arrays().values()):
        digest.update(array.tobytes())
    return digest.hexdigest()[:12]


def _trainer(
    options: Mapping[str, Any], epochs: int, loggers: Sequence[Any], folder: Path | None
) -> lightning.Trainer:
    try:
        return lightning.Trainer(
            **_for_device(options.get("accelerator", "cpu")) | dict(options),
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
