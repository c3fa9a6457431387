# Dask workers as SLURM jobs. The keys under `slurm` are those of dask-jobqueue's SLURMCluster.
cluster:
  jobs: 2                 # worker jobs to submit
  wait_seconds: 3600      # give up after this long without a worker
  slurm:
    cores: 1              # of each job; every core gets a process
    memory: 1GB           # of each job; allow 1 GB a core
    walltime: "01:00:00"
    log_directory: dask-logs
    # queue: normal
    # account: my-project
    # interface: ib0      # the network that the nodes share
