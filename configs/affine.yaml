# A mean that grows logistically, against the Riccati solution
version: 1
model: {name: affine, a10: 1.0, a11: -1.0, b0: 0.2}
initial: {name: point, value: 0.2}
particles: 100_000
t1: 3.0
dt: 5e-3
seed: 0
