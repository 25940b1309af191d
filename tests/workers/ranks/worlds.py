"""Starting a world of real processes on gloo, and keeping its results for several tests."""

import multiprocessing

import pytest
import rank_scenarios
import torch
from helpers import rank_environments


def launch(size, scenarios, folder, device="cpu", play=rank_scenarios.play):
    """Each rank's results. The rank that the world's last scenario loses saves those before it."""
    context = multiprocessing.get_context("forkserver")  # It imports diffusers once for all.
    context.set_forkserver_preload(["picard_diffusion.pipelines.parallel", "peft"])
    ranks = [
        context.Process(target=play, args=(environment, scenarios, folder, device))
        for environment in rank_environments(size)
    ]
    try:
        for rank in ranks:
            rank.start()
        for rank in ranks[:-1] if "last_rank_hangs" in scenarios else ranks:
            rank.join(timeout=240)
    finally:
        for rank in ranks:
            rank.kill()
            rank.join()
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(size)]


def worlds_of(scenarios, play=rank_scenarios.play):
    """A fixture `world(size, scenario)`, which gives each rank's result, or None for a lost rank.

    The world of each size runs all of `scenarios[size]` once, when a test first asks for it.
    """

    @pytest.fixture(scope="module")
    def world(tmp_path_factory):
        worlds = {}

        def results(size, scenario):
            if size not in worlds:
                folder = tmp_path_factory.mktemp("ranks")
                worlds[size] = launch(size, scenarios[size], folder, play=play)
            return [rank.get(scenario) for rank in worlds[size]]

        return results

    return world
