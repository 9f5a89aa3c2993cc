# A wave in a plasma that fades without collisions
version: 1
model: {name: vlasov_poisson, length: 12.566370614359172}
initial: {name: maxwellian, period: 12.566370614359172, amplitude: 0.05, quiet: true}
particles: 500_000
t1: 15.0
dt: 0.1
scheme: heun
seed: 0
picture: {kind: phase, names: [x, v]}
