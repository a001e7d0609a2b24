# phi1 + f((t - phi2) exp(phi3)), with t centred
name: sitar
