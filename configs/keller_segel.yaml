# Cells of twice the critical mass 8π, until just before their core collapses
version: 1
model: {name: keller_segel, chi: 50.27}
initial: {name: normal}
particles: 20_000
t1: 0.3
dt: 1e-3
seed: 0
picture: {kind: radial}
