_target_: wedmd_torch.systems.CustomSystem
state_dim: ???
drift: ???  # the dotted name of a function, such as my_module.drift
diffusion: null
observe: null
start_range: 1.0
