_target_: wedmd_torch.systems.CustomSystem
state_dim: ???
drift: ???  # the dotted name of a function, such as my_module.drift
diffusion: null
observe: null
start_range: 1.0
input_dim: 0  # above 0, the function is called as drift(x, u)
