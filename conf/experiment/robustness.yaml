# @package _global_
# The second study's design, under white, correlated, uneven and contaminated noise.
defaults:
  - semiparam

name: robustness
methods: [joint_saem, lasso_saem, semi_saem, snm]
design: {held_out: 5}
