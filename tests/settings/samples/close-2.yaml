version: 2
prompt: a blue bag
steps: 30
seed: 1
fidelity: close
window: 1
