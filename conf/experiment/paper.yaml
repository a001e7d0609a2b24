# @package _global_
# The three studies and the theory. Your other settings apply to each of them.
name: paper
