defaults:
  - classifier: null
  - method: stc
  - solver: fast
  - engine: local
  - logger: none
  - _self_

input: null # a file, file.h5/path, Zarr store, folder, pattern or URL; "sample" is a synthetic section
output: null # null: a folder under outputs/, named after the input and the settings
overwrite: false
format: null # of the outputs: tiff, or zarr with a pyramid; null: Zarr for a store, else TIFF
raw: null # the raw images that go with a map
mask: null # 0 where there is no tissue; replaces the search for bars, resin and folds
segments: null # someone else's labels, to start from; their ids are kept
truth: null # labels to score against
corrections: null # a file from stc-view or Editor.save; its merges and splits hold in the result

model: null # a folder from stc-train, or a name such as cnn-fly; null: the shipped model of the classifier, by default cnn
classifier: ${hydra:runtime.choices.classifier} # only the name: the group's options are for training
bias: 0.0 # above 0: more splits, fewer merges
link: false # true: one id per neuron through all sections, which must be aligned
join: false # true: the files are consecutive parts of one volume, and are linked as one
isotropic: true # with link: voxels that are about cubes are segmented in 3D; false: section by section
adapt: true # evens out how bold the net's map is on this tissue; false: takes it as it is
device: auto

sections: null # from 1, along the whole input: 21-30 or 1,3,5-7
region: null # y, then x, in the input's pixels from 0, the end left out: 2000:3000,500:1500
axes: null # such as zyx
channel: null # from 0
offsets: null # with classifier=affinities: z, y and x for each channel; null: the voxel before in z, y and x
invert: false
pixel_size: null # nm
section_thickness: null # nm from one section to the next
max_pixels: 1073741824 # in one section

tile: 1024 # the side of a tile's core, in the model's pixels
halo: 80 # what a tile sees beyond its core
block: 64 # with link: how many sections are solved at a time
