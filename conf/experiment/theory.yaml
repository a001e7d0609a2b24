# @package _global_
# The paper's section 3.2. The second study's model and both studies' dictionaries serve for their coherence.
defaults:
  - /dictionary@theory.dictionaries.semiparam: paper
  - /dictionary@theory.dictionaries.auction: auction
  - override /model: second_study

name: theory
