# The paper's data: sections 1-20 to train on, 21-30 to test on. For non-commercial use.
_target_: stc.data.sources.isbi2012
root: null  # a folder with images/ and labels/; else $STC_DATA, the cache, a download
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
