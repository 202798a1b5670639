_target_: wedmd_torch.systems.FunctionOfTime
function: ???  # the dotted name of a function of time, such as torch.sin
amplitude: 1.0
offset: 0.0
