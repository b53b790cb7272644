"""How far a recording's labels are off its clock: the prior, the likelihood and a first guess."""
