# One jump.
name: step
expression: where(t > 0.5, 0.5, -0.5)
