# A Dask cluster. All its processes need this package, and workers the same paths to input, model and output.
_target_: stc.jobs.engines.dask
address: null # tcp://scheduler:8786; null: start a cluster on this machine's loopback
workers: null # how many to start; with an address, how many to expect
