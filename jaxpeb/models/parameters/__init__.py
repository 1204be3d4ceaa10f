"""A model's parameters: their names and roles, the outer ones, and what derives from them."""
