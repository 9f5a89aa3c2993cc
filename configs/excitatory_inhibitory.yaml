# Two populations of neurons that noise makes oscillate
version: 1
model: {name: excitatory_inhibitory, sigma: 1.5}
initial:
  populations:
    excitatory: {name: normal, mean: 0.5, std: 1.0, share: 0.8, label: 1}
    inhibitory: {name: normal, mean: -0.5, std: 1.0, label: -1}
particles: 50_000
t1: 10.0
dt: 1e-2
scheme: heun
seed: 0
picture: {names: [V, population]}
