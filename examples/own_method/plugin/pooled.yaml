# @package _global_
defaults:
  - override /curve: hill
  - override /dictionary: gaussians

methods: [pooled, lasso_saem]
estimators:
  pooled:
    _target_: my_method.Pooled
    degree: 12
