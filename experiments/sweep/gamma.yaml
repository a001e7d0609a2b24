# @package _global_
# The LASSO's gamma: the paper uses 1/3, and its theory needs more than 2. The paper says that smaller values give
# similar results and that larger ones are unstable, but names none, so each side has a near value and a far one.
methods: [lasso_saem]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lasso.gamma: 0.1,0.25,0.33,0.5,1,2
