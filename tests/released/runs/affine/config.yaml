version: 1
model:
  name: affine
  a00: 0.0
  a01: 0.0
  a10: 1.0
  a11: -1.0
  b0: 0.2
  b1: 0.0
initial:
  name: point
  value: 0.2
particles: 500
dim: 1
t0: 0.0
t1: 0.12
dt: 0.005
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
