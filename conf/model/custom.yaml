# a + b f(c), each an expression in t and the effects
name: custom
effects: [phi1, phi2, phi3]
a: phi1
b: exp(phi2)
c: t - phi3
period: null
start: null
centre_time: false
smooth: false
