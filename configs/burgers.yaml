# Particles that drift by their rank, against the Cole-Hopf solution
version: 1
model: {name: burgers, sigma: 0.4472136}
initial: {name: point, value: 0.0}
particles: 50_000
t1: 1.0
dt: 5e-3
seed: 0
