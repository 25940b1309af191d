"""What the tests of the command line, the service and the settings share."""

from picard_diffusion.settings.stored import read_config


def read_settings(path):
    return read_config(path)[0]


def frames_encoded_by(module, monkeypatch):
    """A list of what the module gives the MP4 encoder, which would blur these noisy clips."""
    seen, encode = [], module.encode_mp4
    monkeypatch.setattr(module, "encode_mp4", lambda *a: seen.append(a[0]) or encode(*a))
    return seen
