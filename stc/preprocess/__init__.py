"""From stored pixels to what a model expects: levels, tissue, polarity and scale."""
