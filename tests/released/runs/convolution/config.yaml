version: 1
model:
  name: convolution
  order: 20
  sigma: 0.1
  check: true
initial:
  name: normal
  mean: 0.0
  std: 1.0
particles: 500
dim: 1
t0: 0.0
t1: 0.024
dt: 0.001
seed: 0
scheme: euler
compile: auto
dtype: float32
device: cpu
checkpoint:
  every: 13
log:
  logger: []
  every:
  observables: {}
python_path: []
