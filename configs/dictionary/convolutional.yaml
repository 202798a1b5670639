# For images and fields.
_target_: wedmd_torch.ConvolutionalDictionary
sample_shape: null  # from the data
delays: null  # from the data
latent_dim: 16
widths: null  # feature maps after each halving; 8, 16, 32, ... until no side is above 8
hidden: [64]
activation: silu
include_constant: true
