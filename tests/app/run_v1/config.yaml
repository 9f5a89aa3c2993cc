version: 1
model:
  name: own_stored.Spreading
  sigma: 1.0
initial:
  name: normal
  mean: 0.0
  std: 1.0
particles: 400
dim: 1
t0: 0.0
t1: 0.3
dt: 0.01
seed: 0
scheme: euler
compile: false
dtype: float64
device: cpu
checkpoint:
  every: 20
log:
  logger: csv
  every: 10
  observables: {}
python_path: []
