"""Designs, and exact sampling of fleets from them.

A `Design` becomes an `Observation` (`schedule`), which with a true model is a `Scenario`. Its
fleets are drawn in two stages, since most fits never need the second:

1. `sampling` draws each system's factor, windows and `counts`, with the hidden `Truth` (`records`).
2. `times` draws the failure times of a block given those counts, or `histories` those of a fleet.

`streams` says which random numbers each stage takes. `Replicates` holds the drawn blocks, and
`adapting` turns them into what a fitted model needs. `given` serves a user's own arrays likewise.
"""
