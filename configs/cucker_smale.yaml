# A flock in the plane that aligns its velocities
version: 1
model: {name: cucker_smale, beta: 0.5, coupling: 1.0}
initial: {name: normal, mean: [0.0, 0.0, 1.0, 0.5], std: [1.0, 1.0, 0.5, 0.5]}
particles: 20_000
t1: 5.0
dt: 5e-2
seed: 0
