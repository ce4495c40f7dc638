"""What the map says about each edge, node and face, and the costs that follow."""
