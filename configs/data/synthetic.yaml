# Drawn sections that look like ssTEM at 4 nm.
_target_: stc.data.sources.synthetic
train: 20  # sections
test: 10
size: 512  # px
seed: 0
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
