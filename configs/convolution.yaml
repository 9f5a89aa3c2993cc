# A million particles that interact through a Gaussian kernel, on 21 Hermite functions
version: 1
model: {name: convolution, order: 20, sigma: 0.1}
initial: {name: normal, mean: 0.0, std: 1.0}
particles: 1_000_000
t1: 1.0
dt: 1e-3
seed: 0
compile: auto
