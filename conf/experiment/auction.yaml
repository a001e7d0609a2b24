# @package _global_
# The paper's section 5.3. It gives no starting values there, so these are its simulations'.
defaults:
  - override /model: shape_invariant
  - override /dictionary: auction

name: auction
methods: [lasso_saem, joint_saem]
covariance: full
start: {mu: [1, 0, 0], gamma: [1, 0.3, 0.1], sigma2: 2}
saem: {iterations: 100, burn_in: 60, chains: 3, anchor: false}
lasso: {gamma: 2.0}
# Ours. Every auction ends on its last day, so none is shifted in time; and bids come in bursts.
joint:
  random_effects: [phi1]
  noise: {correlation: two_scales, variance: smooth}
