"""`stc-infer`: from the config to a job."""

from typing import NoReturn

from omegaconf import DictConfig

from stc.cli import front

HELP = """\
Segments EM sections into one label per neuron.

  stc-infer input=stack.tif                        raw images, with the shipped CNN
  stc-infer input=sections/ classifier=forest      with the shipped forest
  stc-infer input=probs.h5 classifier=maps         the input is a membrane map
  stc-infer input=stack.tif model=my-model output=out truth=labels.tif
  stc-infer input=sample                           a built-in synthetic section

  input=PATH          a file, file.h5/path, Zarr or N5 store, folder or quoted 'pattern*'
  link=true           one id per neuron through all sections; section_thickness=30 in nm
  join=true           with link: the files are consecutive parts of one volume
  format=zarr         OME-Zarr with a pyramid, for Neuroglancer and napari
  output=DIR          default: a folder under outputs/; the same command resumes
  overwrite=true      replace the results in that folder
  model=DIR           a folder from stc-train, or a name such as cnn-fly
  raw=PATH            the raw images that go with a map
  mask=PATH           0 where there is no tissue; replaces the search for it
  truth=PATH          labels to score against
  corrections=FILE    merges and splits from stc-view, which hold in the result
  sections=21-30      from 1, along the whole input
  region=0:900,0:900  only that box: y, then x, in pixels from 0
  bias=0.1            above 0: more splits, fewer merges
  method=NAME         stc (default), paper, graphcut, gala or threshold
  solver=exact        for method=paper: the optimum, where fast stops within 0.5%
  pixel_size=4.6      in nm, if the file has none or a wrong one
  invert=true         membranes are bright (in a map: dark)
  channel=1 axes=zyx  where the file leaves them open; channels count from 0
  engine=NAME         local (default), dask or slurm; engine.workers=N
  logger=wandb        log the run to Weights & Biases
"""


def main() -> NoReturn:
    front.run("infer", _job, HELP)


def _job(config: DictConfig) -> int:
    from stc.cli.infer_job import run  # NumPy and the rest wait until the options are found sound

    return run(config)
