# No classifier: the input holds the affinities of another tool. For inference only.
name: affinities
