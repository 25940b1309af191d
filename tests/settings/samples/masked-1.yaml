version: 1
prompt: a blue bag
image: release-0.1.png
mask: mask.png
steps: 4
seed: 1
window: 1
