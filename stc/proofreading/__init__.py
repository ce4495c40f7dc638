"""This package applies a user's corrections to any finished segmentation. It has no window."""
