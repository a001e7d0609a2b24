# The second study's waves, with Haar scaling functions on [0, 1] in place of the wavelets.
families:
  - {family: constant}
  - {family: fourier, frequencies: [0.5, 1, 2, 3, 4, 5]}
  - {family: haar_boxes, levels: [4, 5, 6, 7], domain: [0, 1], wrap: false}
period: null
