"""A request goes over its networks once, and still sees what stands in a single layer."""

from unittest import mock

import pytest
from diffusers.hooks import HookRegistry, ModelHook
from helpers import batch_sizes, draw
from torch import nn

from picard_diffusion import parallelize
from picard_diffusion.engine.evaluator import Evaluator
from picard_diffusion.engine.target import Target
from picard_diffusion.networks import guards
from picard_diffusion.networks.attributes import OwnAttributes
from picard_diffusion.networks.descriptions import behaviour_of, build_of
from picard_diffusion.networks.parts import Survey, one_survey, survey_of
from picard_diffusion.options import Options
from picard_diffusion.workers.evaluation import Networks
from picard_diffusion.workers.runner import LocalRunner


def counting(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def test_a_stock_loop_is_surveyed_once_and_its_layers_compared_once(stock):
    with (
        batch_sizes(stock.unet) as sizes,
        counting(Survey, "__init__") as surveys,
        counting(OwnAttributes, "changed") as comparisons,
    ):
        draw(parallelize(stock, window=4), steps=8, guidance_scale=3)
    assert len(sizes) > 3
    assert surveys.call_count == comparisons.call_count == 1


def test_an_edit_is_seen_after_rounds_in_which_nobody_compared_the_layers():
    network, may_edit = nn.Sequential(nn.LeakyReLU()), False
    networks = Networks({"network": network})
    target = Target(networks, [network], mock.Mock(), may_edit=lambda: may_edit)
    evaluator = Evaluator(target, LocalRunner(networks), Options())
    for _ in range(3):
        with evaluator.evaluating(mock.Mock()):
            assert not evaluator.follow_edits()
    may_edit = True
    assert not evaluator.follow_edits()
    network[0].negative_slope = 0.5
    assert evaluator.follow_edits()
    assert evaluator.last_edit == "LeakyReLU.negative_slope"


def test_a_survey_stands_for_its_block_and_its_networks_only():
    models = [nn.Identity()]
    with one_survey(models) as survey:
        with one_survey(models):
            assert survey_of(models) is survey
        assert survey_of(models) is survey is not survey_of([nn.Identity()])
    assert survey_of(models) is not survey


class Stateful(ModelHook):
    _is_stateful = True


def add_a_cache(layer):
    HookRegistry.check_if_exists_or_initialize(layer).register_hook(Stateful(), "cache")


@pytest.mark.parametrize(
    ("change", "ask"),
    [
        (add_a_cache, guards.cache_in),
        (add_a_cache, build_of),
        (lambda layer: setattr(layer, "forward", abs), guards.obstacle_in),
        (
            lambda layer: setattr(layer, "processor", type("PAG", (nn.Module,), {})()),
            guards.row_mixer_in,
        ),
        (lambda layer: setattr(layer, "_parallel_config", object()), guards.split_in),
        (lambda layer: setattr(layer, "_compiled_call_impl", abs), guards.is_compiled),
        (lambda layer: setattr(layer, "is_cached", True), behaviour_of),
        (nn.Module.eval, behaviour_of),
    ],
)
def test_one_layer_among_many_of_its_class(change, ask):
    network = nn.Sequential(*(nn.Linear(2, 2) for _ in range(3)))
    before = ask([network])
    change(network[1])
    assert ask([network]) != before
