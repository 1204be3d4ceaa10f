"""The model a_j w(t) exp(g . x_j(t)), in which systems differ only by a factor."""
