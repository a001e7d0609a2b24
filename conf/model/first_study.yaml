# The circadian model with the factor 2, and a periodic f.
name: circadian
period: 1.0
amplitude: 2.0
periodic: true
