"""The model a_j w(t) exp(g . x_j(t)), in which systems differ only by a factor.

`model.py` is the entry. For fitting it uses `likelihood.py`, `surface.py`, `starts.py` and `em.py`.
For each system's rate and future it uses `posterior.py`, or under a repair rule `repaired.py`.
"""
