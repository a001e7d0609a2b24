# What regenerate.py puts at the top and the foot of each page in reports/. An answer is written by reading its page,
# so read it again when the page changes.
sweeps/ablation:
  question: >-
    How much of `joint_saem`'s accuracy comes from its atoms, and how much from drawing f? This is a two by two: each
    method is given the paper's 253 atoms, and then one fixed set of waves and bumps.
  answer: >-
    The atoms give the accuracy. On the bumps the two methods' ISEs are within Monte Carlo error of each other, and on
    the paper's atoms the LASSO's is the lower. Drawing f adds a pointwise band that covers a few points more, and so
    reaches its level; and it has no gamma to choose. Its sigma2 is about as far above the truth as the LASSO's is below.
paper:
  question: Do the paper's tables come out again, and do the claims in its text hold?
  answer: >-
    The simulation tables do, in all but one of their identified cells. The main claim does not: under the reading that
    gives those tables, LASSO-SAEM finds no peak. The auction data differ from the paper's, and so do most estimates. The
    theorems hold, but the paper's own dictionaries do not meet their assumptions.
paper/parametric:
  question: With a smooth curve, does SAEM with a spline estimate the variances as the paper says, and better than `snm`?
  answer: >-
    Every identified cell agrees with the paper's, and REML removes most of ML's downward bias in gamma1. The two methods
    give similar results. That SAEM's means are the closer is undecided for the gammas, and does not hold for sigma2.
paper/semiparam:
  question: With two narrow peaks in the curve, does LASSO-SAEM find them, and give the paper's Table 4?
  answer: >-
    It gives Table 4 but for one limit, and finds the peaks in no fit; its ISE is above `snm`'s. With Haar boxes it finds
    them in most fits, but its sigma2 is then no longer the paper's. `joint_saem`, on its own atoms, has the lowest ISE
    and the sigma2 nearest to the truth.
paper/auction:
  question: Does LASSO-SAEM give the paper's estimates for the auctions, and does that fit predict prices?
  answer: >-
    No to both. We have more bids than the paper, and most estimates differ, though the curve rises as described. The fit
    predicts worse than interpolation, and than the mean closing price. `joint_saem` is about level with those two rules,
    and beats neither clearly.
paper/theory:
  question: Do the paper's bounds hold in simulation, and do they apply to its own studies?
  answer: >-
    Each statement fails less often than it allows, the bounds have much slack, and the loss falls at the stated rate.
    They do not apply to the second and third studies, whose dictionaries fail assumption A1.
joint:
  question: Does `joint_saem`'s result in the second study hold on four times as many data sets, from another seed?
  answer: >-
    Yes. The ISE is the same within Monte Carlo error, the pointwise band reaches its level, and no variance is biased by
    over 5%. The intervals for gamma2 and gamma3 cover too seldom.
r_mgcv:
  question: In the second study, how does `joint_saem` compare with a smoother that runs in R?
  answer: >-
    It has under half of `mgcv`'s ISE, and its band reaches its level where `mgcv`'s does not. The terms favour it: the
    data come from its own kind of model, and `mgcv`'s has no shifts in time.
real_data:
  question: Does `joint_saem` predict held-out rows of real data as well as R's tools?
  answer: >-
    Better than any one of them. Against the best tool on each set, it leads within a series and is level at a series'
    end. Its 95% intervals cover a little less than they should, and on some sets a simpler tool wins.
placebo:
  question: >-
    Between real subjects who are dealt into groups at random, do the tests hold their level? And do the bands cover a
    difference that is planted?
  answer: >-
    Yes, within Monte Carlo error, for both targets; up to one fit in sixteen does not converge. These models in `nlme` and
    `mgcv` reject too often, so their rates with an effect are no fair measure of power. Another model in either may hold
    its level better.
calibration:
  question: Do the tests and intervals hold in designs that are hard for them? These data are simulated.
  answer: >-
    No test rejects a true null clearly too often, and several are conservative, most of all the test of means with a
    small group that varies more, and the pairs. The intervals are near their level or above it. The lowest is that for
    the time at which the mean curves reach a value.
sweeps/curves:
  question: Do `joint_saem`'s defaults hold on other curves than the paper's, and at sparse irregular times?
  answer: >-
    On smooth curves they do. The band covers too little at a jump, and for narrow peaks at irregular times. With a jump
    and irregular times, the variance of timing is over three times too large.
sweeps/dictionary:
  question: The paper does not give its Haar wavelets' domain. How much does the reading matter?
  answer: >-
    A great deal. Only the wavelets taken modulo 1 give the paper's overestimate of sigma2; the other readings
    underestimate it. Of the Haar readings, boxes estimate the curve best, and the default dictionary beats them all.
sweeps/gamma:
  question: How do LASSO-SAEM's results depend on its constant gamma?
  answer: >-
    The ISE changes little, and is least near the paper's 1/3. The variances change much: as gamma grows, fewer atoms are
    kept, sigma2 and gamma2 rise, and gamma3 falls. So at 0.1 the results are not similar.
sweeps/observations:
  question: What do more times for each subject buy?
  answer: >-
    For `joint_saem`, much: with ten times, its ISE is over twice that with twenty, and its band covers too little. The
    LASSO on the paper's atoms gains little, and its sigma2 stays too high.
sweeps/sampler:
  question: The paper does not say how many moves its sampler makes. Do the numbers of chains and of sweeps matter?
  answer: >-
    Little for the ISE and sigma2, though five chains beat one. They matter for gamma3, which falls as the sweeps grow in
    number. Agreement with the paper's gamma3 therefore depends on our choice of two sweeps.
sweeps/subjects:
  question: What do more subjects buy?
  answer: >-
    `joint_saem`'s ISE falls by about a third or more with each doubling, and its variances near the truth. The LASSO on
    the paper's atoms keeps its bias in sigma2, so its pointwise band covers less as the subjects grow in number.
robustness:
  question: What do correlated, uneven and contaminated noise do to each method?
  answer: >-
    `joint_saem`'s ISE and coverage barely change, on kinds of noise that it can choose. The paper's methods take
    correlated noise for a larger gamma1. Outliers harm them most: the bias of sigma2 is over three times as large, and
    up to a tenth of the fits do not converge.
benchmark:
  question: How fast is it beside R and beside plain Python, and how does its cost grow?
  answer: >-
    It is faster than R's `assist`, `saemix` and `sitar`, and level with SimDesign. The default fit takes over three times
    as long as `mgcv::bam`, which fits a simpler model. The cost of an iteration, of a study and of a summary grows about
    in proportion to its size, but the number of iterations varies widely between data sets.
guards:
  question: Does each safeguard of `joint_saem`, and each part of its prior, make its curves or predictions better?
  answer: >-
    The sparse atoms clearly do, and the Gaussian kernel does on the other curves. Three parts each avert a large loss on
    one data set: setting gross outliers aside, the limit on the pilot's detail, and the start from levels. The rest show
    no gain in this small run. The two searches are there for rhythms with two peaks and for groups far apart in time,
    and the push for convergence, which this table does not score. The rough kernel and the two ignored rows may even
    cost a little.
