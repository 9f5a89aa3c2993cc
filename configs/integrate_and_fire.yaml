# Neurons that fire at a threshold, restart, and excite each other
version: 1
model: {name: integrate_and_fire, coupling: 0.5}
initial: {name: point, value: 0.0}
particles: 100_000
t1: 5.0
dt: 5e-3
seed: 0
picture: {names: [V, spikes, clock], axes: [V]}
