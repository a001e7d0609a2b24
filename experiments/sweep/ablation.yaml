# @package _global_
# What the dictionary gives and what the joint draw gives: each curve step on each dictionary.
methods: [lasso_saem, joint_saem]
joint: {use_dictionary: true}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dictionary: paper,auto
