# @package _global_
# The numbers of chains and of Metropolis-Hastings sweeps; the paper gives only the first.
methods: [lasso_saem]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      saem.chains: 1,5
      saem.sweeps: 1,2,4
