version: 1
model:
  name: systemic_risk
  kappa: 1.0
  sigma: 1.0
  rho: 0.5
initial:
  name: point
  value: 0.0
particles: 500
dim: 1
t0: 1.0
t1: 1.12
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
