# @package _global_
# What the dictionary gives and what the joint draw gives: each curve step on the same two sets of atoms.
methods: [lasso_saem, joint_saem]
joint: {use_dictionary: true}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dictionary: paper,bumps
