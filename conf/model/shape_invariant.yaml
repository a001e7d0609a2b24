# phi1 + exp(phi2) f(t - phi3)
name: shape_invariant
