# @package _global_
# A trial with two arms and dropout: does the drug delay the peak? From the repository's root:
#   snmmstudy run --config-dir examples/trial +experiment=study +plugin=trial
generator:
  _target_: snmmstudy.generators.curves
  arms: [control, drug]
  curve: 5 * exp(-(t - 5)**2 / 5)
  shifts: {phi3: delay * drug}
  dropout: 0.03
  dropout_slope: -0.5   # those who do worse leave sooner
  estimands:
    peak_delay: {quantity: time_of_maximum, at: {arm: drug}, versus: {arm: control}, target: mean}
grid:
  n_subjects: [20, 40]
  delay: [0, 0.3]
estimators:
  snmm: {_target_: snmmstudy.SNMM, model: shape_invariant, covariates: arm}
  mgcv: {_target_: snmmstudy.ExternalEstimator, command: [Rscript, examples/trial/mgcv.R]}
show: {measures: [rejection, bias, coverage], versus: mgcv, x: n_subjects, column: delay}
