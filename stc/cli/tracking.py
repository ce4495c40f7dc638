"""A run's log: CSV files and figures under logs/, and Weights & Biases on top."""

import csv
import logging
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stc.cli.launch import is_extra_rank, launch, restored_environment
from stc.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class Tracker:
    """A log in `folder` and in the W&B run `run`. Either may be None; with neither it does nothing.

    Pictures and models show a user's tissue, so W&B gets them only if it `shares_data`.
    """

    def __init__(self, folder: Path | None = None, run: Any = None, shares_data: bool = False) -> None:
        self.folder, self.run, self.shares_data = folder, run, bool(run) and shares_data
        self._charted: set[str] = set()

    def scalars(self, values: Mapping[str, float], step_name: str, step: int) -> None:
        """Logs numbers against an axis of their own, such as the bundle method's iteration."""
        numbers = {key: float(value) for key, value in values.items() if value is not None}
        if self.folder:
            with (self.folder / "scalars.csv").open("a", newline="", encoding="utf-8") as file:
                header = [] if file.tell() else [("axis", "step", "name", "value")]
                csv.writer(file).writerows([*header, *((step_name, step, *item) for item in numbers.items())])
        if self.run:
            for key in numbers.keys() - self._charted:
                self.run.define_metric(key, step_metric=step_name)
            self._charted |= numbers.keys()
            self.run.log({**numbers, step_name: step})

    def summary(self, values: Mapping[str, float]) -> None:
        """Logs a run's final figures, which a sweep can optimise; W&B only."""
        if self.run:
            self.run.log(dict(values))

    def masks(self, key: str, image: "np.ndarray", masks: Mapping[str, "np.ndarray"]) -> None:
        """Logs a section with label images as overlays; W&B only."""
        if not self.shares_data:
            return
        import numpy as np
        import wandb

        low, high = np.percentile(image, (0.5, 99.5))
        grey = (255 * np.clip((image - low) / ((high - low) or 1), 0, 1)).astype(np.uint8)
        # W&B stores a mask in 8 bits: fold the ids so that none becomes the membrane's 0.
        overlays = {
            name: {"mask_data": np.where(ids > 0, (ids.astype(np.int64) - 1) % 255 + 1, 0).astype(np.uint8)}
            for name, ids in masks.items()
        }
        self.run.log({key: wandb.Image(grey, masks=overlays)})

    def figure(self, key: str, figure: "Figure") -> None:
        if not self.folder:
            return
        path = self.folder / f"{_plain(key)}.png"
        figure.savefig(path)
        if self.shares_data:
            import wandb

            self.run.log({key: wandb.Image(str(path))})

    def table(self, key: str, rows: list[dict[str, Any]]) -> None:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        data = [[row.get(column) for column in columns] for row in rows]
        if self.folder:
            from stc.io.writers import inert

            cells = [[inert(cell) if isinstance(cell, str) else cell for cell in line] for line in data]
            with (self.folder / f"{_plain(key)}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([columns, *cells])
        if self.run:
            import wandb

            self.run.log({key: wandb.Table(columns=[*columns], data=data, allow_mixed_types=True)})

    def artifact(self, folder: Path) -> None:
        """Logs a model folder's own files, without its logs and checkpoints; W&B only."""
        if not self.shares_data:
            return
        import wandb

        artifact = wandb.Artifact(f"model-{self.run.id}", type="model")
        for path in sorted(Path(folder).iterdir()):
            if path.is_file() and not path.name.startswith("."):
                artifact.add_file(str(path), skip_cache=True)
        self.run.log_artifact(artifact)

    def lightning_loggers(self) -> list[Any]:
        """Returns new loggers for one Lightning trainer."""
        from lightning.pytorch.loggers import CSVLogger, WandbLogger

        loggers: list[Any] = [CSVLogger(self.folder, name="lightning")] if self.folder else []
        if self.run:
            self.run.define_metric("*", step_metric="trainer/global_step")
            loggers.append(WandbLogger(experiment=self.run, save_dir=self.folder or "."))
        return loggers


@contextmanager
def open_tracker(
    logger_cfg: Mapping[Any, Any],
    folder: str | Path,
    config: dict[str, Any],
    job_type: str,
    is_public: bool = False,
) -> Iterator[Tracker]:
    """Opens the log that a config of the group `logger` describes. Of several processes, the first logs."""
    backend = logger_cfg["backend"]
    if backend not in ("wandb", "csv", "none"):
        raise InputError(f"There is no logger {backend}. Use logger=wandb, logger=csv or logger=none.")
    if backend == "none" or is_extra_rank():
        yield Tracker()
        return
    logs = Path(folder, "logs")
    logs.mkdir(parents=True, exist_ok=True)
    if backend == "csv":
        yield Tracker(logs)
        return
    with _wandb_run(str(logger_cfg["project"]), logs, config, job_type) as run:
        yield Tracker(logs, run, is_public or bool(logger_cfg.get("share_data")))


@contextmanager
def _wandb_run(project: str, logs: Path, config: dict[str, Any], job_type: str) -> Iterator[Any]:
    with restored_environment():
        os.environ["WANDB_ERROR_REPORTING"] = "false"
        os.environ.setdefault("WANDB_SILENT", "true")
        # An artifact waits here until it is synced, and so goes away with the run's folder.
        os.environ.setdefault("WANDB_DATA_DIR", str(logs.absolute() / "wandb"))
        import wandb

        status = 1
        try:
            yield _start_wandb(project, logs, config, job_type)
            status = 0
        finally:
            wandb.finish(status)  # `with run` would print a traceback for a user's mistake or Ctrl-C
            wandb.teardown()  # W&B reads its environment once; a sweep's next job needs a fresh start


def _start_wandb(project: str, logs: Path, config: dict[str, Any], job_type: str) -> Any:
    import wandb

    started = launch()
    try:
        mode = wandb_mode()
        run = wandb.init(
            project=project,
            name=None if started.group is None else f"{started.group}-{started.number}",
            group=started.group,
            job_type=job_type,
            config=config,
            dir=logs,
            mode=mode,
            # Wrapping the console would put every frame of a progress bar into the run.
            settings=wandb.Settings(console="off", init_timeout=30),
        )
    except wandb.Error as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"W&B did not start: {cause}\nMend that, set WANDB_MODE=offline, or use logger=csv."
        ) from None
    except ValueError as error:  # from pydantic, whose first line only counts the faults
        cause = ": ".join(line.strip() for line in str(error).partition(" [type=")[0].splitlines()[-2:])
        raise InputError(
            f"W&B refuses its setting {cause}.\nCheck the WANDB_ variables, or use logger=csv."
        ) from None
    if mode == "offline":
        log.info("W&B is offline. To upload this run: wandb sync %s", shlex.quote(str(Path(run.dir).parent)))
    elif run.url:
        log.info("W&B run: %s", run.url)
    return run


def wandb_mode() -> Any:
    """Returns W&B's mode: online only if $WANDB_MODE allows, and with an account, or W&B would prompt."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.setup().settings  # from the environment, and from what `wandb offline` wrote
    if settings.mode in ("offline", "dryrun", "disabled"):
        return "disabled" if settings.mode == "disabled" else "offline"
    if settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url):
        return settings.mode
    if "WANDB_MODE" in os.environ:
        log.warning("WANDB_MODE=%s needs an account. Run `wandb login` first.", settings.mode)
    return "offline"


def _plain(key: str) -> str:
    return re.sub(r"[^\w-]+", "_", key)
