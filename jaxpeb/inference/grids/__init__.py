"""The posterior of the parameters, on grids of the outer ones."""
