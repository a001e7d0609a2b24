# Every setting and its default. docs/settings.md describes them.
defaults:
  - _self_
  - constants   # no file: a null for each of joint.prior.*, joint.pilot.*, joint.selection.* and joint.schedule.*
  - model: shape_invariant
  - dictionary: auto
  - curve: two_peaks
  - design: regular
  - noise: default
  - override hydra/help: snmmstudy
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: null          # set by +experiment=...
output_dir: null    # results/<experiment>/<hash of the settings>
seed: 1
replicates: 100
methods: [joint_saem]
criteria: [reml]
covariance: diagonal
random_effects: null
covariates: null
response_scale: identity   # sqrt, log or auto
curve_by: null      # a column whose groups each get a curve
estimate_period: false
reference: null     # such as {group: control}
level: 0.95
compare: false      # true, or any of interior, ends and subjects
quantities: null    # for the report of a fit, such as ['auc between=0,21']

n_jobs: -1
dask:
  address: null
time_limit: null    # seconds a fit of a simulation
allow_other_version: false
redo: null          # methods to fit again, though they have not changed
point_reports: true # whether each point of a sweep gets a report of its own

target_mcse:        # stop once these Monte Carlo errors are reached; `replicates` is then the most that are run
  bias: null
  coverage: null
  power: null
  ise: null
  rejection: null

truth:
  mu: [1, 0, 0]
  gamma: [0.25, 0.16, 0.04]
  sigma2: 0.4
  range: [0, 1]     # of f's axis, on which ISE and coverage are measured
  noise:            # white; or correlated, uneven or contaminated; or these keys
    correlation: null
    range: null
    nugget: null
    brief_share: null
    brief_ratio: null
    variance: null
    power: null
    proportional_share: null
    by_time: null
    by_level: null
    tails: null
    outliers: null
    outlier_sd: null
    below: null
    above: null
    dropout: null
  fit: null         # +experiment=power: a saved fit, or its folder
  effect_scale: null

# Null lets the data decide. joint_saem always does, and reads `joint` instead.
start:
  mu: null
  gamma: null
  sigma2: null
saem:
  iterations: null
  burn_in: null
  averaged: 8
  chains: null
  sweeps: 2
  anchor: true
  max_iterations: null
lasso:
  gamma: 1.0
spline:
  smoothing: gcv
  period: null
snm:
  max_iterations: 100
joint:
  chains: null
  sweeps: 2
  max_iterations: null
  use_dictionary: false
  random_effects: null   # these two are for joint_saem alone
  noise: null
estimators: {}      # methods of your own, by name, each with a _target_

data:
  path: null
  subject: null
  time: null
  response: null
  encoding: null
  delimiter: null
  decimal: null
  dayfirst: null
  sheet: null
  censored: null    # a column: -1 below the limit, 0 seen, 1 above
  limit: null       # a number or a column, for cells such as BLQ
  wide: null        # true: a column for each time
  yearfirst: null
  fill_down: null   # true: a blank id is the one above
  keep_summaries: null   # true: rows labelled like Total or Mean are subjects
  cluster: null     # a column that groups the subjects, such as the person whose days they are

auction:
  item: Palm Pilot M515 PDA
  days: 7
  held_out: 0.2
  url: https://zenodo.org/records/11259259/files/Online%20Auctions%20Dataset.zip
  sha256: a25dfdd0c4204d9f1b62983c3991ed5deef18bfdfe10c534852749a242807e4b
  cache: null

theory:
  draws: 20         # of the noise, a replicate
  gamma: 3.0
  dictionaries: {}

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${oc.env:SNMMSTUDY_SWEEP_DIR,.}
    subdir: .   # a point's folder is named after its values, and not by Hydra
  callbacks:
    sweep:
      _target_: snmmstudy.run.SweepPlanner
  job:
    chdir: false
