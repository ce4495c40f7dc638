# Stops once the result is proven to lie within 0.5% of the optimum.
gap: 0.005
time_limit: 60.0 # seconds for one tile
