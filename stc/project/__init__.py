"""A segmentation as it is stored: fragments, a graph over them, and a lookup table."""
