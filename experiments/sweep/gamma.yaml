# @package _global_
# The LASSO's gamma: the paper uses 1/3, and its theory needs more than 2.
methods: [lasso_saem]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lasso.gamma: 0.1,0.33,1,2
