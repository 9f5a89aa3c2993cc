version: 1
model:
  name: cucker_smale
  beta: 0.5
  coupling: 1.0
  sigma: 0.0
  tol: 0.0001
initial:
  name: normal
  mean: [0.0, 0.0, 1.0, 0.5]
  std: [1.0, 1.0, 0.5, 0.5]
particles: 3000
dim: 4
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
