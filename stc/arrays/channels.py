"""The names of what a net can predict for each pixel."""

MEMBRANE, MITOCHONDRION, CLEFT, VESICLES = CHANNELS = ("membrane", "mitochondrion", "cleft", "vesicles")
ORGANELLES = CHANNELS[1:]
