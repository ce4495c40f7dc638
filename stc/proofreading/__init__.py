"""Corrections by a user, on any finished segmentation: arrays in, arrays out, and no window."""
