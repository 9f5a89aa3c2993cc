# A cluster of stars in equilibrium, which keeps its radii
version: 1
model: {name: gravity, softening: 0.02}
initial: {name: plummer}
particles: 20_000
t1: 5.0
dt: 5e-2
scheme: heun
seed: 0
picture: {kind: radial, names: [x, y, z, vx, vy, vz], axes: [x, y, z]}
