"""`stc-train`: from the config to a training."""

from typing import NoReturn

from omegaconf import DictConfig

from stc.cli import front

HELP = """\
Trains a model that stc-infer reads with model=DIR.

  stc-train                                        a CNN on the ISBI 2012 stack
  stc-train experiment=quick                       the whole loop in a minute or two
  stc-train classifier=forest data=folder data.images=em.tif data.labels=strokes.tif
  stc-train classifier=forest data=ilastik data.project=project.ilp
  stc-train init=cnn data=folder data.images=em/ data.labels=labels/ output=my-model
  stc-train experiment=paper                       the paper's study, with table and figures

  classifier=NAME     cnn (default), forest, or maps with data.maps=PATH
  data=NAME           auto (default), isbi2012, ac4, fib, all, folder, ilastik or synthetic
  data.clefts=PATH    masks of synapses, for data=folder; also data.mitochondria, data.vesicles
  data.pixel_size=4.6 in nm, for data=folder
  data.ignore=255     the id that means "unlabelled"
  output=DIR          default: a folder under outputs/; the same command resumes
  overwrite=true      replace the model in that folder
  data.link=true      the ids hold across sections: also learn linking
  init=MODEL          fine-tune a shipped model or your own
  cnn.steps=4000      how long the CNN trains
  seed=0              the same seed gives the same model
  trainer=ddp         several devices; trainer.devices=N
  logger=NAME         wandb (default; offline without an account), csv or none
"""


def main() -> NoReturn:
    front.run("train", _job, HELP)


def _job(config: DictConfig) -> None:
    from stc.cli.train_job import run_training  # torch waits until the options are found sound

    run_training(config)
