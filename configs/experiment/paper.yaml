# @package _global_
# The paper's study: forest and CNN maps, each with every method and the ablations.
study:
  run: true
