_target_: my_method.hill
centre: 0.5
width: 0.15
