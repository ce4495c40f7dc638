"""Fitting the weights of the objective."""
