version: 1
model:
  name: burgers
  sigma: 0.4472136
initial:
  name: point
  value: 0.0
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
