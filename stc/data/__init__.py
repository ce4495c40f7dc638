"""Labelled sections to train and test on."""
