"""What a pipeline's own loop does to its scheduler and its ControlNet."""

import copy
import pickle
from types import SimpleNamespace

import pytest
import torch
from applications import Field
from diffusers import DDIMScheduler, DiffusionPipeline, DPMSolverMultistepScheduler
from helpers import assert_same, seeded

from picard_diffusion import parallelize

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Own(DiffusionPipeline):
    def __init__(self, unet, controlnet, scheduler):
        self.register_modules(unet=unet, controlnet=controlnet, scheduler=scheduler)

    @torch.no_grad()
    def __call__(self, choose=lambda scheduler: scheduler, predict=lambda p, x, t: p.unet(x, t)):
        self.scheduler.set_timesteps(24)
        x, scheduler = torch.randn(1, 16, generator=seeded()), choose(self.scheduler)
        for t in scheduler.timesteps:
            x = scheduler.step(x + predict(self, x, t[None] / 1000) / 50, t, x).prev_sample
        return x


class Hinted(Field):
    def forward(self, x, timestep, hint=0):
        return super().forward(x, timestep) + hint


def rounds_of(kind=DPMSolverMultistepScheduler, **arguments):
    pipe = Own(Hinted(), Field(), kind(beta_end=0.005))
    fast = parallelize(pipe, window=4)
    assert_same(fast(**arguments), pipe(**arguments), 3e-3)
    assert vars(fast.scheduler).keys() == vars(pipe.scheduler).keys()
    return fast.last_report.rounds


def by_its_type(scheduler):
    return scheduler if type(scheduler) is DPMSolverMultistepScheduler else None


@pytest.mark.parametrize(
    "choose", [by_its_type, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_the_scheduler_keeps_its_class_and_can_be_copied(choose):
    assert rounds_of(choose=choose) <= 11


def test_a_scheduler_of_the_users_takes_each_step_once():
    class Telling(DPMSolverMultistepScheduler):
        def step(self, *args):
            steps.append(self.step_index)
            return super().step(*args)

    steps = []
    assert rounds_of(Telling) <= 11
    assert steps == [None, *range(1, 24)] * 2


def then_changed_in_place(pipe, x, t):
    hint = pipe.controlnet(given := x.clone(), t)
    return pipe.unet(given.mul_(0.5), t, hint=hint)


def then_looked_at(pipe, x, t):
    hint = pipe.controlnet(given := x.clone(), t)
    given.zero_()
    return pipe.unet(x, t, hint=0.5 * hint)


@pytest.mark.parametrize("predict", [then_changed_in_place, then_looked_at])
def test_a_controlnet_gets_its_input_as_it_was(predict):
    assert rounds_of(predict=predict) <= 11


def test_nan_at_the_start_gets_its_error_and_no_warning():
    with pytest.raises(FloatingPointError, match="step 0 of 24"):
        rounds_of(predict=lambda pipe, x, t: pipe.unet(x * torch.nan, t))


def test_a_step_that_is_given_its_noise_gets_no_generator():
    def choose(scheduler):
        def step(*args):
            return scheduler.step(*args, eta=0.1, variance_noise=torch.full((1, 16), 0.1))

        return SimpleNamespace(timesteps=scheduler.timesteps, step=step)

    assert rounds_of(DDIMScheduler, choose=choose) <= 11
