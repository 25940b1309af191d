"""What decides an image, and the files that hold it. Private, and free of torch.

Read `model.py` first: its `Settings` name the flags and the keys of every file. `stored.py` reads
settings files and presets, `prompts.py` the files of a batch, and `metadata.py` what an output
carries. `text.py` decodes whatever people type, and `places.py` looks after the paths.
"""
