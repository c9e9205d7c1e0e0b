# Worker processes on this machine, on loopback. They suit a model in pure Python, which threads cannot speed up.
kind: local
# workers: 4          # by default, as many as fill the machine
cores: 1              # of each worker
# memory: 4GB         # of each worker; by default there is no limit
