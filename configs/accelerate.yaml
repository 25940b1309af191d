# For accelerate's launcher, unlike the other files here: two GPUs of one machine.
#   accelerate launch --config_file configs/accelerate.yaml my_script.py
# Add --num_processes 4 for four GPUs. Where there is no GPU, it starts processes on the CPU.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 2
gpu_ids: all
main_process_port: 0  # any free one
mixed_precision: "no"  # a pipeline keeps the dtype that it was loaded in
