# The second study: a sine and two Laplace densities, each scaled by its mass on [0, 1]. It is not periodic.
name: two_peaks
expression: >-
  0.6 * sin(2 * pi * t)
  + 0.2 * exp(-40 * abs(t - 0.75)) / (2 * (2 - exp(-30) - exp(-10)) / 40)
  + 0.2 * exp(-40 * abs(t - 0.8)) / (2 * (2 - exp(-32) - exp(-8)) / 40)
