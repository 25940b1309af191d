"""One request, from the stand-in for its network to its report. Private, and free of diffusers."""
