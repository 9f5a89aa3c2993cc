version: 1
model:
  name: desai_zwanzig
  coupling: 1.0
  sigma: 0.6
initial:
  name: normal
  mean: 0.2
  std: 1.0
particles: 500
dim: 1
t0: 0.0
t1: 0.24
dt: 0.01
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
