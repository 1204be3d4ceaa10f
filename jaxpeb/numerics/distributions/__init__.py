"""Posterior distributions on the host: their moments, quantiles and draws."""
