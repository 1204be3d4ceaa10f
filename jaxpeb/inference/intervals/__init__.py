"""Intervals for parameters, and for the quantities that derive from them."""
