# Proves the optimum.
gap: 0.0
time_limit: 60.0 # seconds for one tile
