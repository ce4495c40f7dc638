# method=paper stops within 0.5% of the optimum. method=stc always goes on to it.
gap: 0.005
time_limit: 60.0 # seconds for one tile
