"""Tests of hypotheses, and checks of a fit's assumptions.

A test takes the `FittedFleets` of `fits.py`, of which one fit is the smallest case, and gives a
`Hypothesis` with an entry for each fleet. What needs a bootstrap goes fleet by fleet.
"""
