# @package _global_
# The dictionary, and the domain of its Haar wavelets.
methods: [lasso_saem]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dictionary: paper,haar_unit,haar_stretched,auto,haar_boxes
