"""Fitting a pipeline to labelled sections."""
