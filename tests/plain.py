"""The method with an edge classifier that has seen no labels, as the adapted models of abee032 have."""

import numpy as np

from stc.graph.classifier import EdgeClassifier
from stc.methods.stc import Stc

PLAIN = Stc(None, EdgeClassifier(("mean_height",), None, np.array([1.0, 0.0])))
