"""From a membrane map to membranes: the published method, and ours."""
