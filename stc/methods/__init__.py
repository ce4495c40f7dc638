"""From a membrane map to membranes: the published method, ours and the baselines, behind one protocol."""
