# Your own sections. Each path is a file, a folder or a glob; files pair by name, else by order.
_target_: stc.data.folder.load
images: null
labels: null  # membrane masks, one id per neuron, or strokes (0 unlabelled, 1 and 2 the classes)
strokes: null  # beside labels or alone: strokes in which 1 is membrane and 2 interior
mitochondria: null  # masks, set on the organelle; a section whose mask is empty counts as unlabelled
clefts: null  # the same for synaptic clefts
vesicles: null  # and for vesicles
organelles: null  # strokes: 1 on mitochondria, 2 on clefts, 3 on neither
train_all: false  # true: no section is kept for the test
ignore: null  # an id that means "unlabelled", such as 255, or a list of them
partial: false  # true: images without a file of dense labels are left out instead of refused
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
pixel_size: null  # nm; by default from the files
invert: false  # true for bright membranes in the images; without images, for dark ones in the maps
axes: null  # such as zyx, where the files do not say
channel: null  # counted from 0: of the maps if there are any, else of the images
link: false  # true: the ids hold across sections, and the model learns linking from them
section_thickness: null  # nm, for link; by default from the files
