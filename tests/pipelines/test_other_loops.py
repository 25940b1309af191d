"""A sampling loop outside `__call__` gets a warning, and no other method does."""

import asyncio
import inspect

import diffusers
import pytest
import torch
from applications import Field, Served

from picard_diffusion import parallelize
from picard_diffusion.pipelines.other_loops import has_sampling_loop

X, TIMES = torch.ones(1, 16), torch.arange(4) / 4


class Methods(Served):
    def direct(self, x=X):
        for t in TIMES:
            x = x - self.unet(x, t)
        return x

    def by_a_helper(self, x=X, k=0):
        while k < len(TIMES):
            x, k = x - self.predict(x, TIMES[k], k), k + 1
        return x

    def by_another_name(self, x=X):
        network = self.unet
        for t in TIMES:
            x = x - network(**{"x": x, "timestep": t})
        return x

    def by_an_inner_function(self, x=X):
        def step(x, t):
            return x - self.unet.forward(x, t)

        for t in TIMES:
            x = step(x, t)
        return x

    def in_a_private_method(self):
        return self._loop()

    def by_the_stock_call(self):
        return super().__call__()

    def _loop(self, x=X):
        for t in TIMES:
            x = x - self.unet(x, t)
        return x

    def yields(self):
        yield self._loop()

    async def awaits(self):
        return self._loop()

    async def streams(self):
        yield self._loop()

    def tiles(self, x=X, t=TIMES[1]):
        parts = []
        for tile in x.chunk(2, 1):
            parts += [self.unet(tile, t)]
        return torch.cat(parts, 1)

    def prompts(self, x=X, t=TIMES[1]):
        return [self.unet(scale * x, t) for scale in (0, 1)]

    def one_step(self, x=X):
        for _ in TIMES:
            assert isinstance(self.unet, Field)
            self.unet.eval()
        return self.unet(x, TIMES[1])

    def several_calls(self):
        for _ in range(2):
            x = self.__call__()
        return x


def finished(result):
    if inspect.isasyncgen(result):
        return asyncio.run(asyncio.wait_for(anext(result), None))
    if inspect.iscoroutine(result):
        return asyncio.run(result)
    return next(result) if inspect.isgenerator(result) else result


NO_LOOPS = ["tiles", "prompts", "one_step", "several_calls"]
LOOPS = [name for name in vars(Methods) if name[0] != "_" and name not in NO_LOOPS]


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_warns_and_stays_the_same_kind_of_method(name):
    stock = Methods(Field())
    ours, theirs = getattr(parallelize(stock), name), getattr(stock, name)
    with pytest.warns(RuntimeWarning, match=f"this loop is in `{name}`"):
        assert torch.equal(finished(ours()), finished(theirs()))
    for kind in (inspect.isgeneratorfunction, inspect.iscoroutinefunction):
        assert kind(ours) == kind(theirs)
    assert inspect.isasyncgenfunction(ours) == inspect.isasyncgenfunction(theirs)


@pytest.mark.parametrize("name", NO_LOOPS)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_other_methods_do_not_warn(name):
    getattr(parallelize(Methods(Field()), window=1), name)()


def loops_of(kind):
    members = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_"}
    return [k for k, v in members.items() if inspect.isfunction(v) and has_sampling_loop(kind, v)]


def test_an_inversion_that_never_calls_the_schedulers_step():
    assert loops_of(diffusers.LEditsPPPipelineStableDiffusionXL) == ["invert"]


@pytest.mark.slow
def test_every_pipeline_of_diffusers():
    """Each `__call__` is a loop of a known kind, which shows that the search misses none."""
    kinds = {name: getattr(diffusers, name) for name in dir(diffusers) if "Pipeline" in name}
    bases = diffusers.DiffusionPipeline, diffusers.ModularPipeline
    kinds = {name: kind for name, kind in kinds.items() if issubclass(kind, bases)}
    assert {name: loops for name, kind in kinds.items() if (loops := loops_of(kind))} == {
        "LEditsPPPipelineStableDiffusion": ["invert"],
        "LEditsPPPipelineStableDiffusionXL": ["invert"],
        "LTX2DFRPipeline": ["denoise"],
        "LTX2DFRTemporalRefinePipeline": ["denoise"],
        "StableDiffusionDiffEditPipeline": ["invert"],
        "StableDiffusionPix2PixZeroPipeline": ["invert"],
        "TextToVideoZeroPipeline": ["backward_loop"],
        "TextToVideoZeroSDXLPipeline": ["backward_loop"],
    }
    hands_over = ("Combined", "VisualClozePipeline")
    has_no_denoiser = ("PriorRedux", "LatentUpsample", "DiffusionDecode")
    for name, kind in kinds.items():
        if issubclass(kind, bases[0]) and inspect.isfunction(kind.__call__):
            has_none = any(word in name for word in hands_over + has_no_denoiser)
            assert has_sampling_loop(kind, kind.__call__) != has_none, name
