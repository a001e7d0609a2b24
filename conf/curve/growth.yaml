# Monotone, logistic growth.
name: growth
expression: 3 * expit(6 * (t - 0.6))
