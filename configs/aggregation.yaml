# A swarm in the plane that spreads evenly over a disc
version: 1
model: {name: aggregation, attraction: 1.0, repulsion: 1.0, core: 0.1, sigma: 0.05}
initial: {name: uniform, low: [-1.5, -0.3], high: [1.5, 0.3]}
particles: 20_000
t1: 8.0
dt: 5e-2
seed: 0
