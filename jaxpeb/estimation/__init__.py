"""Maximum likelihood, for one fleet or many at once.

From the top down:

- `fitting.py` packs real fleets, and `diagnosis.py` says why one has no estimate.
- `problem.py` has `Problem.solve`, which gives a `Fitted` (`fitted.py`).
- `global_maximum.py` decides which fleets need a search, and `search.py` does it.
- `local_problem.py` sends local maximisations from the host to the kernels of `local.py`.
- `newton.py` maximises an `Objective` (`objective.py`). `separable.py` is a shortcut for equal
  ends, and `solvers.py` has EM and L-BFGS.
- `solution.py` and `status.py` hold the results.

Throughout, p is the number of parameters and theta is their working form. A lane is one
maximisation, of one fleet from one start, and lanes lie on the last axis of every array.

A parameter is *fixed* if the user gave its value. It is *held* if the engine keeps it at its start
for one maximisation, as on a grid.
"""
