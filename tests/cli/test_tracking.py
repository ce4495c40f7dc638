import csv
import json
import logging
import os
import socket
import struct

import numpy as np
import pytest
import wandb
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from PIL import Image
from wandb.proto.wandb_internal_pb2 import Record

from stc.cli.configs import config_folder
from stc.cli.launch import JOB_VARIABLE
from stc.cli.tracking import open_tracker, wandb_mode
from stc.errors import InputError

ROWS = [{"method": "stc", "voi": 0.25}, {"method": "=1+1", "voi": 0.5, "gap": 0.01}]
WANDB = {"backend": "wandb", "project": "stc"}
BLOCK = 32768


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A user with no account, whose W&B server is a loopback socket that only listens."""
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{listener.getsockname()[1]}")
        yield listener
    wandb.teardown()


def log_in(folder, key):
    host = os.environ["WANDB_BASE_URL"].removeprefix("http://")
    (folder / "NETRC").write_text(f"machine {host} login user password {key}")


def log_everything(kind, folder):
    config = OmegaConf.load(config_folder() / "logger" / f"{kind}.yaml")
    with open_tracker(config, folder, {"seed": 3}, "train", True) as tracker:
        for step, gap in enumerate((0.5, 0.125)):
            tracker.scalars({"bundle/gap": gap}, "iteration", step)
        tracker.masks("section", np.eye(16), {"labels": np.arange(256).reshape(16, 16) * 256})
        tracker.figure("study/ted", Figure(figsize=(1, 1)))
        tracker.table("scores", ROWS)
        tracker.artifact(folder)


def records(run):
    """Reads a .wandb file: after a 7-byte header, LevelDB's log format, whose blocks split records."""
    data, at, pending = next(run.glob("*.wandb")).read_bytes(), 7, b""
    while at + 7 <= len(data):
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending, at = pending + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):  # a whole record, or the last part of one
            yield Record.FromString(pending)
            pending = b""
        if -at % BLOCK < 7:
            at += -at % BLOCK


def history(found):
    items = (item for record in found for item in record.history.item)
    return [(item.key or ".".join(item.nested_key), json.loads(item.value_json)) for item in items]


def test_an_offline_run_reads_back(tmp_path, server, caplog, capfd):
    (tmp_path / "model.json").write_text("{}")
    with caplog.at_level(logging.INFO, "stc"):
        log_everything("wandb", tmp_path)
    (run,) = (tmp_path / "logs" / "wandb").glob("offline-run-*")
    found = list(records(run))
    logged = history(found)
    assert [value for key, value in logged if key == "bundle/gap"] == [0.5, 0.125]
    assert {r.metric.step_metric for r in found if r.metric.name == "bundle/gap"} == {"iteration"}
    files = {key: run / "files" / value for key, value in logged if key.endswith(".path")}
    assert Image.open(files["section.path"]).size == (16, 16)
    assert Image.open(files["study/ted.path"]).size == (100, 100)
    assert np.count_nonzero(Image.open(files["section.masks.labels.path"])) == 255
    assert json.loads(files["scores.path"].read_text())["data"] == [["stc", 0.25, None], ["=1+1", 0.5, 0.01]]
    (model,) = (r.artifact for r in found if r.artifact.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["model.json"]
    assert [r.getMessage() for r in caplog.records if r.name.startswith("stc")] == [
        f"W&B is offline. To upload this run: wandb sync {run}"
    ]
    assert capfd.readouterr().out == ""
    with pytest.raises(BlockingIOError):
        server.accept()


def test_each_job_of_a_sweep_is_a_finished_run_of_one_group(tmp_path, monkeypatch):
    for number in (0, 1):
        monkeypatch.setenv(JOB_VARIABLE, json.dumps({"launch": {"number": number, "group": "sweep"}}))
        with open_tracker(WANDB, tmp_path / str(number), {}, "train") as tracker:
            for logger in tracker.lightning_loggers():
                logger.log_metrics({"loss": number + 0.5}, step=7)
                logger.finalize("success")
        found = list(records(next(tmp_path.glob(f"{number}/logs/wandb/offline-run-*"))))
        started = next(record.run for record in found if record.HasField("run"))
        assert (started.run_group, started.display_name) == ("sweep", f"sweep-{number}")
        assert ("loss", number + 0.5) in history(found)
        assert [record.exit.exit_code for record in found if record.HasField("exit")] == [0]
        assert "loss" in next(tmp_path.glob(f"{number}/logs/lightning/*/metrics.csv")).read_text()


@pytest.mark.parametrize(
    ("account", "asked", "mode"),
    [
        (False, "online", "offline"),
        (True, None, "online"),
        (True, "offline", "offline"),
        (False, "disabled", "disabled"),
    ],
)
def test_online_needs_an_account(tmp_path, monkeypatch, account, asked, mode):
    if account:
        log_in(tmp_path, "0" * 40)
    if asked:
        monkeypatch.setenv("WANDB_MODE", asked)
    assert wandb_mode() == mode


@pytest.mark.parametrize("error", [InputError("a mistake"), KeyboardInterrupt(), SystemExit(1)])
def test_a_job_that_stops_ends_its_run_as_failed_and_prints_nothing(tmp_path, capfd, error):
    with pytest.raises(type(error)), open_tracker(WANDB, tmp_path, {}, "train"):
        raise error
    found = records(next(tmp_path.glob("logs/wandb/offline-run-*")))
    assert [record.exit.exit_code for record in found if record.HasField("exit")] == [1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("WANDB_MODE", "off", "mode: Input should be 'online'"),
        ("WANDB_BASE_URL", "no address", "base_url"),
        ("WANDB_API_KEY", "short", "WANDB_API_KEY"),
        ("NETRC", "short", "API key"),
    ],
)
def test_a_setting_that_wandb_refuses_gets_a_message(tmp_path, monkeypatch, name, value, message):
    if name == "NETRC":
        log_in(tmp_path, value)
    else:
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message) as refusal, open_tracker(WANDB, tmp_path, {}, "train"):
        pass
    assert len(str(refusal.value).splitlines()) == 2


def test_csv_does_without_wandb(tmp_path):
    log_everything("csv", tmp_path)
    logs = tmp_path / "logs"
    assert sorted(path.name for path in logs.iterdir()) == ["scalars.csv", "scores.csv", "study_ted.png"]
    scalars, scores = (
        list(csv.DictReader((logs / f"{n}.csv").read_text().splitlines())) for n in ("scalars", "scores")
    )
    assert scalars[1] == {"axis": "iteration", "step": "1", "name": "bundle/gap", "value": "0.125"}
    assert scores[1] == {"method": "'=1+1", "voi": "0.5", "gap": "0.01"}


@pytest.mark.parametrize(("kind", "rank"), [("none", "0"), ("wandb", "1")])
def test_no_logger_and_extra_ranks_write_nothing(tmp_path, monkeypatch, kind, rank):
    monkeypatch.setenv("LOCAL_RANK", rank)
    log_everything(kind, tmp_path)
    assert not list(tmp_path.iterdir())
