# isbi2012, ac4 and fib together, in equal shares and at one pixel size.
_target_: stc.data.public.load_all
root: null  # a folder that holds the three; else $STC_DATA, the cache, a download
link: false  # true: also learn linking, from the 3D ids of ac4 and fib
without: null  # one of the three to leave out, to see how a net does on a tissue that it has not seen
