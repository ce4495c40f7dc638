"""Boxes in a volume, their tiling, and arrays that are read on demand."""
