_target_: torch_wsar.data.datasets.read_hapt
root: ???
activities: [1, 2, 4, 6]
bag_seconds: 4  # null: a whole recording.
rule: majority  # or presence
