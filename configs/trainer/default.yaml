# Other keywords of Lightning's Trainer can be added, as in +trainer.profiler=simple.
max_epochs: 20
patience: null  # stop after this many epochs without a better validation loss
accelerator: auto
devices: 1  # more than one trains with DDP; under torchrun or srun, each process takes one
precision: 32  # 64, or bf16-mixed
gradient_clip_val: 1.0
