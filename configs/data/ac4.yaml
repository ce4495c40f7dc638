# Mouse cortex, serial SEM at 6 nm: sections 1-80 to train on, the rest to validate.
_target_: stc.data.public.load
name: ac4
root: null  # a folder with images/ and labels/; else $STC_DATA/ac4, the cache, a download
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
link: false  # true: also learn linking, from the 3D ids
