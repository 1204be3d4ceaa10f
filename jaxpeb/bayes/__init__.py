"""Full Bayesian fits on the same marginal likelihoods.

`sampling.py` is the entry. It takes the priors from `priors.py`, the log-posterior from
`density.py` and the draws from `nuts.py`. `criteria.py` and `predictive.py` work on those draws.
"""
