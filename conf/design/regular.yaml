# Every subject at the times j * time_step, for j from 1 to n_times.
n_subjects: 10
n_times: 20
time_step: 0.1
irregular: false
held_out: null
