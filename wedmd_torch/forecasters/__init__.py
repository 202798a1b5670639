"""The ways in which a fit is run forward, one to a file behind the protocol of ``base``."""
