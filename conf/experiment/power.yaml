# @package _global_
# New data sets like a pilot's: set truth.fit to a saved fit, or to the folder of +experiment=fit.
name: power
methods: [pilot]
design: {n_subjects: null, n_times: null}   # as in the pilot
