# Two waves with no common period.
name: smooth
expression: sin(2 * pi * t) + 0.5 * cos(3 * t)
