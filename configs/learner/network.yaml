name: network
max_iter: 100
