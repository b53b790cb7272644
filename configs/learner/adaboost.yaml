name: adaboost
n_estimators: 10
