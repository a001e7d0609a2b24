# Each subject at its own n_times uniform times, between zero and n_times * time_step.
n_subjects: 35
n_times: 6
time_step: 0.33
irregular: true
held_out: null
