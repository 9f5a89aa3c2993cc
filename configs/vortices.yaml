# Two opposite vortices that travel together as they spread
version: 1
model: {name: vortices, viscosity: 1e-3}
initial:
  populations:
    left: {name: normal, mean: [0.0, 0.5], std: 0.15, label: 2}
    right: {name: normal, mean: [0.0, -0.5], std: 0.15, label: -2}
particles: 20_000
t1: 8.0
dt: 4e-2
scheme: heun
seed: 0
picture: {names: [x, y, Γ], axes: [x, y], weight: Γ}
