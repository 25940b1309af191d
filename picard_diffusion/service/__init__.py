"""The HTTP service behind `picard-diffusion serve`. It needs the `serve` extra.

Read `app.py` first: it puts the routes of `images_api`, `videos_api` and `plain_api` together. They
all hand their work to the one thread of `queue`, which runs the model through `served_model`. An
image request waits for its answer. A video becomes a job, which `video_plans` checks,
`video_jobs` runs and `job_store` keeps on disk. `server` starts and stops it all.
"""
