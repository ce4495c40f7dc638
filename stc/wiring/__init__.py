"""Synapses and mitochondria: from what the tiles have measured to objects of whole neurons."""
