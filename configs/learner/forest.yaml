name: forest
n_estimators: 100
