name: tree
min_samples_leaf: 2
