defaults:
  - submitit_slurm

submitit_folder: ${hydra.sweep.dir}/.submitit/%j
timeout_min: 120
cpus_per_task: 4
mem_gb: 16
array_parallelism: 64
