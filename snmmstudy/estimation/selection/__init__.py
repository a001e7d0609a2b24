"""The first stage of a fit: what is chosen from the data alone, with no random draws. Start with `scale.py`.

scale.py     the response's scale
start.py     the start on one scale, which is made of
pilots.py      the best of a few rough fits
noise.py       the kind of noise at that fit
choices.py   the record of each choice, with its runner-up and its margin
"""
