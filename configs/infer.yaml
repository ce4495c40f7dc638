# stc/config.py has all other options, with their defaults and what they mean. --cfg job prints them.
defaults:
  - infer_options
  - classifier: null
  - method: stc
  - solver: fast
  - engine: local
  - logger: none
  - _self_

classifier: ${hydra:runtime.choices.classifier} # only the name: the group's options are for training
