families:
  - {family: constant}
  - {_target_: my_method.Gaussians, low: -0.5, high: 1.5, count: 21, width: 0.12}
