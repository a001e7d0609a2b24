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
