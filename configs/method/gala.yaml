# Baseline: learned agglomeration of watershed fragments.
name: gala
