_target_: wedmd_torch.EncoderDictionary
state_dim: null  # from the data
latent_dim: 16
hidden: [64, 64]
decoder_hidden: null  # hidden reversed; [] is a linear decoder
activation: silu
include_state: false
include_constant: true
encoder: null  # your own module: +dictionary.encoder._target_=my_module.Encoder
decoder: null
