"""From stored pixels to what a model expects: levels, padding, polarity and scale."""
