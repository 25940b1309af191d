version: 2
lora:
- a/b
- a/c
lora_scale:
- 0.8
- 0.4
lora_expert:
- high
- low
