"""The pages of those experiments, with the published values and the verdicts on the claims."""
