name: knn  # k is log2 of the number of bags, unless n_neighbors is added.
