"""Fleets from a researcher's own generator.

`scenario.py` calls it, with the `Drawing` of `drawing.py`. `answers.py` checks what it returns, and
`fleets.py` makes a block of that, which the rest of a study takes as it does a simulated one.
"""
