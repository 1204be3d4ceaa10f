"""Chen's (2010) natural conjugate priors, under which each system has its own beta and eta."""
