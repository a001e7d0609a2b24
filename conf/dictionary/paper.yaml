# The second study's 253 atoms. The Haar wavelets act on t modulo 1.
families:
  - {family: constant}
  - {family: fourier, frequencies: [0.5, 1, 2, 3, 4, 5]}
  - {family: haar, levels: [4, 5, 6, 7], domain: [0, 1], wrap: true}
period: 2
