# The paper's Algorithm 2 on the bundled model:
#   picard-diffusion generate "a red sneaker" --config paper --compare
# It is here to be studied. The adaptive default needs far fewer rounds and evaluations.
version: 2
scheduler: picard  # time slices, shrinking steps and the exponential integrator
steps: 100
num_slices: 5      # N
depth: 45          # J. It takes N + J rounds; too small a depth gives garbage, and a warning
guidance: 3
