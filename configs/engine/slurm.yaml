# Dask workers in Slurm jobs. Add any other option of dask-jobqueue's SLURMCluster as ++engine.NAME=VALUE.
_target_: stc.jobs.engines.slurm
interface: null # the cluster's private network, such as ib0; null: loopback, for jobs on this node only
jobs: 4
cores: 8 # of each job, one worker on each
memory: 16GB # of each job, with a unit
walltime: "04:00:00"
queue: null
account: null
log_directory: null # null: Slurm's own default
