# The strokes and raw data of an ilastik pixel classification project.
_target_: stc.data.ilastik.load
project: null  # the .ilp file
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
pixel_size: null  # nm; by default from the raw data
invert: false  # true for bright membranes
channel: null  # counted from 0: of the raw data if that has several, else of the maps
