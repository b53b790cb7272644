name: part
min_gain: 0.002
