defaults:
  - data: auto
  - classifier: cnn
  - trainer: single
  - logger: wandb
  - _self_
  - experiment: null

output: null # the model folder; null: one under outputs/, named after the settings
overwrite: false
seed: 0
init: null # a model to fine-tune: cnn, forest, maps or a folder
pixel_size: null # nm at which the model works; null: that of the data, or of init where that is far from it

cnn:
  steps: null # null: 4000; for a general net 32000; to fine-tune 400, or 100 from strokes alone
  widths: null # channels at each level of the U-Net; null: [32, 64, 96, 128], and for a general net also 160
  crop: 160 # px; each step takes learning.batch crops
  reuse: 1 # for a GPU: how often each crop is learnt from, which makes a batch so many times larger
  general: null # true: the crops are made to look like other tissues, for a net that serves many labs; null: with data=all
  left_out_steps: 4000 # with data=all: of each of the three nets that see only some of the labs
  rate: null # of learning; null: 0.004, or with init 0.003, and to fine-tune 0.001, or 0.0015 from strokes alone
  stress: null # in a new net: an extra loss weight on the middle of membranes and on small profiles; null: 0
  augment: true # false: only flips and quarter turns

forest:
  trees: 40 # of the pixel classifier and of the edge classifier

refiner: # the small U-Net with which method=stc redraws the maps of a forest or of another classifier
  # It takes about 400 steps for each 512x512 section, at least 300, and from a base model at most 800.
  steps: 4000 # at most. 0: no refiner, or that of init as it is
  mix: false # with classifier=maps: make many kinds of map from the images, and learn from all

linker: # joins sections into 3D neurons; it learns with data.link=true
  steps: 2000 # of its net; at most 600 from a base model, except with data=all
  volume_steps: 2000 # of the 3D refiner, which learns where voxels are isotropic; at most 200 from a base model
  only: false # true: keep init as it is, and teach it only linking

learning:
  # true: no base model, unless init names one or there are only strokes; of init, the edge classifier is
  # then not kept
  scratch: false
  # Without init, and in the study, dense labels always fit the baselines.
  baselines: false # true: with init, also fit the paper's method and the baselines, instead of keeping its own
  # How many 512x512 crops fit the weights, and up to six the baselines. The edge classifier of method=stc
  # takes four times as many.
  sections: 4
  batch: 6 # crops in a step of any net; a GPU takes 24 in the same time
  iterations: 50 # of the bundle method, at most

test_sections: null # how many of the test sections to score; null: all

study:
  run: false # see experiment=paper
  cnn: null # a model to reuse, or a folder of its maps; null: train one
  forest: null
