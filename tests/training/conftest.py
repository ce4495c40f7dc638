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
def train(command, tiny, impatient):
    return lambda line, status=0: command(main, [*tiny.split(), *line.split()], status)
