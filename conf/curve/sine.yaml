# The first study.
name: sine
expression: sin(2 * pi * t)
