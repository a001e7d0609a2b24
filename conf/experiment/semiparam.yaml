# @package _global_
# The paper's section 5.2.
defaults:
  - override /model: second_study
  - override /dictionary: paper
  - override /curve: two_peaks

name: semiparam
methods: [lasso_saem, snm, joint_saem, lasso_saem_boxes]
criteria: [reml]
truth: {mu: [1, 0, 0], gamma: [0.25, 0.16, 0.04], sigma2: 0.4}
start: {mu: [1, 0, 0], gamma: [1, 0.3, 0.1], sigma2: 2}
saem: {iterations: 80, burn_in: 50, chains: 5, anchor: false}
lasso: {gamma: 0.3333333333333333}
spline: {period: 1.0}
