# Weights & Biases on top of the CSV log. Offline unless you are logged in; WANDB_MODE and WANDB_ENTITY apply.
backend: wandb
project: stc
