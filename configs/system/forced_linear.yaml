_target_: wedmd_torch.systems.ForcedLinear
matrix: [[-0.1, 1.0], [-1.0, -0.1]]
input_matrix: null  # (d, m); by default one input drives the last variable
start_range: 1.0
