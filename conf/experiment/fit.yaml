# @package _global_
# Your own file: set data.path, data.subject, data.time, data.response and model.
name: fit
joint: {use_dictionary: true}
