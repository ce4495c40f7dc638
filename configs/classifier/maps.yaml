# No classifier: the membrane maps are given.
name: maps
