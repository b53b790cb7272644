_target_: torch_wsar.data.datasets.read_watch
root: null  # The file that seglearn ships.
