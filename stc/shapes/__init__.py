"""Neurons as shapes: meshes, skeletons and contact areas, from label arrays. Axes run z, y, x."""
