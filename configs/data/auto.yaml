# ISBI 2012 if it can be found or downloaded, else synthetic sections with a notice.
_target_: stc.data.sources.auto
root: null  # a folder with images/ and labels/; else $STC_DATA, the cache, a download
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
