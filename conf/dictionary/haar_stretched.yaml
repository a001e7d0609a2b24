# The second study's atoms, with the Haar wavelets stretched over the range of the shifted times.
families:
  - {family: constant}
  - {family: fourier, frequencies: [0.5, 1, 2, 3, 4, 5]}
  - {family: haar, levels: [4, 5, 6, 7], domain: [-0.4, 1.6], wrap: false}
period: null
