jobs: 1  # Processes that read, check, score and predict recordings side by side. -1: one for each core.
backend: null  # One of joblib's, such as threading or dask.
