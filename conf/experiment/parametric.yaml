# @package _global_
# The paper's section 5.1.
defaults:
  - override /model: first_study
  - override /curve: sine

name: parametric
methods: [semi_saem, snm, known_saem, known_nlme, joint_saem]
criteria: [ml, reml]
design: {n_times: 10}
truth: {mu: [1, 0, 0], gamma: [1, 0.25, 0.16], sigma2: 1}
start: {mu: [1, 0, 0], gamma: [1, 0.3, 0.1], sigma2: 2}
saem: {iterations: 80, burn_in: 50, chains: 5, anchor: false}
