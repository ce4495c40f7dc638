# All public stacks together, at one pixel size. Each teaches the channels that it has labels for.
_target_: stc.data.public.load_all
root: null  # a folder that holds the stacks; else $STC_DATA, the cache, a download
link: true  # false: learn no linking from the 3D ids of ac4 and fib
without: null  # a stack whose lab is left out, to see how a net does on a tissue that it has not seen
