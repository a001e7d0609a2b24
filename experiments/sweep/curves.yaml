# @package _global_
# joint_saem's defaults on other curves, at regular and at sparse irregular times.
methods: [joint_saem]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      curve: smooth,spiky,step,growth
      design: regular,irregular
