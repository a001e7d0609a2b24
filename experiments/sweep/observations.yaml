# @package _global_
# The number of observations a subject.
methods: [lasso_saem, joint_saem]
design:
  time_step: ${divide:2,${.n_times}}  # the times always end at 2
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      design.n_times: 10,20,40
