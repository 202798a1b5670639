# Other keywords of Lightning's Trainer can be added, as in +trainer.profiler=simple.
max_epochs: 20
monitor: auto  # what picks the best epoch: loss, or forecast_error (a free run); auto is the latter on a short record
patience: auto  # stop after this many epochs without a better one; auto is 5 on a short record, and else null
accelerator: auto
devices: 1  # more than one trains with DDP; under torchrun or srun, each process takes one
precision: 32  # 64, or bf16-mixed
compile: false  # true runs the loss step through torch.compile, which pays in long trainings
gradient_clip_val: 1.0
