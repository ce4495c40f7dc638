# Arguments of Lightning's Trainer: the devices of one machine share out each epoch's crops.
accelerator: auto
devices: 2
strategy: ddp
