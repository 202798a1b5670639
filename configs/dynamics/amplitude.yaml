# @package _global_
# Eigenvalues that depend on the amplitude of each mode. For continuous spectra.
dynamics:
  kind: amplitude
  pairs: null  # of latents that oscillate; by default all. The others have real eigenvalues
  degree: 4  # of each eigenvalue, as a polynomial in a bounded measure of the amplitude
  damped: true  # false holds each pair at its amplitude, for a system that conserves energy
  ridge: 1.0e-8
dictionary:
  latent_dim: 2
