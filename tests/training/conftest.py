import logging
import sys

import pytest

from stc.cli.train import main


@pytest.fixture(scope="session")
def tiny():
    """Options for the shortest training that still runs every step."""
    return (
        "experiment=quick logger=csv cnn.steps=16 cnn.widths=[8,8] cnn.crop=48 refiner.steps=8 "
        "forest.trees=4 learning.iterations=4"
    )


@pytest.fixture
def train(tmp_path, monkeypatch, capsys, tiny):
    """Runs the command in this process, in `tmp_path`. Checks its status and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("stc"), "handlers", [])

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["train.py", *tiny.split(), *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run
