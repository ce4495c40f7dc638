# A random forest on filter responses, from strokes. Its settings are under forest.
name: forest
