version: 1
model:
  name: aggregation
  attraction: 1.0
  repulsion: 1.0
  core: 0.1
  sigma: 0.05
  tol: 0.001
initial:
  name: uniform
  low: [-1.5, -0.3]
  high: [1.5, 0.3]
particles: 4000
dim: 2
t0: 0.0
t1: 1.2
dt: 0.05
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
