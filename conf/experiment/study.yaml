# @package _global_
# A study of your own. Give the generator and the estimators in a YAML file; see docs/studies.md.
name: study
generator: {}       # a function's _target_, and its arguments
grid: {}            # values of its arguments; or sweep them with -m
methods: null       # all the estimators
point_reports: false
show: {measures: null, versus: null, estimands: null, x: null, column: null, row: null}
