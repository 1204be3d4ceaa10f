"""Fleets as the padded arrays that kernels read."""
