"""Mixed models: REML for normal outcomes, and Laplace's approximation for the other families.

The random effects are `L u` for standard normal `u`, as in lme4 (Bates et al. 2015). The "components" are the free
entries of `L`. Every value of them gives a valid model, and a variance of 0 is an ordinary maximum of the likelihood.
"""
