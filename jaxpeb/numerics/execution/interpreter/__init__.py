"""Run a program that JAX traced with NumPy, so that small work need not wait for XLA."""
