"""From a membrane map to a planar graph of candidate outlines."""
