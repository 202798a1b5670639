"""Eigenvalues and eigenfunctions, and how far each can be trusted."""
