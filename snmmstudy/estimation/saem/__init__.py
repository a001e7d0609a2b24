"""Stochastic approximation EM, with an MCMC simulation step. Start with `loop.py`.

    loop.py              one iteration, and a run
    schedule.py          the step sizes, and the events of the burn-in
    sampler.py           the S step: adaptive Metropolis-within-Gibbs for the effects, which is made of
    moves.py               independence proposals and random walks, for each subject
    fixed_walk.py          a random walk of the fixed effects
    cluster_walk.py        a random walk of a whole cluster
    criteria.py          the sufficient statistics and the M step, under ML and REML
    effects_prior.py     the effects' normal distribution, with one level
    cluster_prior.py     the same with two
    noise_step.py        the noise's parts, missing data and parameters
    convergence.py       a test by batch means
    draws.py             the draws that the curves and their bands are made from

Shapes count m chains, N subjects, n rows, p effects and q fixed effects. A fixed effect is `latent` if it acts on an
effect with a random part, so that a regression on phi can estimate it. It is `anchored` if it is a mean that f can
mimic, and so is held at its start. `models/effects.py` has both.
"""
