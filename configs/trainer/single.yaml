# Arguments of Lightning's Trainer: one device, the first there is of CUDA, MPS and the CPU.
accelerator: auto
devices: 1
