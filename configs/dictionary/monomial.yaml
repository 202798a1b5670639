# A fixed dictionary, as a baseline on the same data and scores.
_target_: wedmd_torch.MonomialDictionary
state_dim: null  # from the data
order: 5
total_degree: true
