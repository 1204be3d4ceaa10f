"""Derivatives, integrals, roots and inverses, for many lanes at once."""
