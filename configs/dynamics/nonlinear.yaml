# @package _global_
# A drift in learned features of the latent state and the inputs. For system identification.
dynamics:
  kind: nonlinear
  features: 32
  ridge: 1.0e-5  # on the features alone: more gives a more linear motion
dictionary:
  latent_dim: 4
