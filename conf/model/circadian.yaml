# phi1 + amplitude exp(phi2) f(t / period - expit(phi3))
name: circadian
period: 1.0
amplitude: 1.0
periodic: true
