# Waves, and bumps at dyadic widths, over the second study's shifted times: a fixed dictionary like the LASSO's default.
families:
  - {family: constant}
  - {family: linear, domain: [-0.5, 1.6]}
  - {family: fourier, frequencies: [1, 2, 3, 4, 5, 6, 7, 8], period: 4.2, origin: -0.5, domain: [-0.5, 1.6]}
  - {family: bumps, count: 4, domain: [-0.5, 1.6]}
  - {family: bumps, count: 8, domain: [-0.5, 1.6]}
  - {family: bumps, count: 16, domain: [-0.5, 1.6]}
  - {family: bumps, count: 32, domain: [-0.5, 1.6]}
  - {family: bumps, count: 32, domain: [-0.5, 1.6], shape: triangle}
  - {family: bumps, count: 64, domain: [-0.5, 1.6], shape: triangle}
period: null
