# Fly medulla, FIB-SEM at 10 nm: sections up to 200 to train on and validate, those from 215 to test on.
_target_: stc.data.public.load
name: fib
root: null  # a folder with images/ and labels/; else $STC_DATA/fib, the cache, a download
maps: null  # membrane maps from another classifier; only sections that have one are used
raw: true  # false: learn from the maps alone, without the images
link: false  # true: also learn linking, from the 3D ids
