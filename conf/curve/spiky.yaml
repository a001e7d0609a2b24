# A narrow peak and a narrow trough on a slow wave.
name: spiky
expression: 2 * exp(-((t - 0.3) / 0.03) ** 2 / 2) - 1.5 * exp(-((t - 0.9) / 0.04) ** 2 / 2) + 0.5 * sin(4 * t)
