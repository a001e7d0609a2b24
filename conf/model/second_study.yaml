# The circadian model with the factor 2, and an f that need not be periodic.
name: circadian
period: 1.0
amplitude: 2.0
periodic: false
