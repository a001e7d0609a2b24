# The third study's 64 atoms, for seven-day auctions. The paper gives the families and their sizes, says that the
# knots crowd at the start, the middle and the end, and names t^0.35 and exp(0.9 t). The other values are ours.
families:
  - family: bsplines
    degree: 3
    knots: &knots [0, 0.25, 0.5, 1, 1.5, 2.5, 3, 3.5, 4, 5, 5.5, 6, 6.4, 6.6, 6.8, 6.9, 7]
  - {family: bsplines, degree: 4, knots: *knots}
  - {family: powers, exponents: [0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4]}
  - {family: exponentials, rates: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]}
  - {family: logistics, centres: [0.5, 2, 3.5, 5, 6.5], rate: 2}
period: null
