# Baseline: a threshold on the map.
name: threshold
