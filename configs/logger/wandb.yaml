# Weights & Biases on top of the CSV log. Offline unless you are logged in; WANDB_MODE and WANDB_ENTITY apply.
backend: wandb
project: stc
share_data: false # true: also upload pictures of your own sections, and the model; of public stacks they always are
