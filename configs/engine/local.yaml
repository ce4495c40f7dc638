# Processes on this machine.
_target_: stc.jobs.engines.local
workers: null # null: one for each core that this process may use
