# @package _global_
# The number of subjects.
methods: [lasso_saem, joint_saem]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      design.n_subjects: 5,10,20,40
