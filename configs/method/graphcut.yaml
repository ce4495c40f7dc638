# Baseline: a minimum cut on the pixel grid.
name: graphcut
