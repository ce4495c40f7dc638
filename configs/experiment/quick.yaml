# @package _global_
# The whole loop in a minute or two, to see that it works. The model is poor.
cnn:
  steps: 200
  widths: [16, 32, 48]
  crop: 96
forest:
  trees: 10
refiner:
  steps: 100
linker:
  steps: 100
learning:
  sections: 1
  iterations: 12
test_sections: 1
