version: 2
model: a/b
shift: 5
devices: cuda:0,cuda:1
context_parallel: 2
offload: group
compile: true
timeout: 900
