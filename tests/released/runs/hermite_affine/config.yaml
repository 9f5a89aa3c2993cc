version: 1
model:
  name: hermite_affine
  power: 2
  rho: -1.0
  sigma: 1.0
  order:
  check: true
initial:
  name: point
  value: 0.0
particles: 500
dim: 1
t0: 0.0
t1: 0.048
dt: 0.002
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
