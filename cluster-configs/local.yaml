# Worker processes on this machine. Use them for a model in pure Python, which threads cannot speed up.
kind: local
# workers: 4          # by default, enough to use every core
cores: 1              # of each worker
# memory: 4GB         # of each worker; by default there is no limit
# dashboard: true     # dask's web pages; every user of this machine can open them
