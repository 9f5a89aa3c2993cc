# Directions on the sphere that align out of disorder
version: 1
model: {name: vicsek, coupling: 5.0}
initial: {name: sphere}
particles: 20_000
t1: 8.0
dt: 1e-2
seed: 0
picture: {kind: sphere}
