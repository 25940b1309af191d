"""`compare=True` and `calibrate`, against PSNRs worked out from the stock pipeline's images."""

import math

import numpy as np
import pytest
import torch
from helpers import PROMPTS, draw, psnr, seeded, slow, use

from picard_diffusion import calibrate, parallelize


@pytest.mark.parametrize("output_type", [slow("pt"), slow("np"), "pil", slow("latent")])
def test_compare_gives_the_worst_image_as_it_is_returned(stock, output_type):
    fast = parallelize(use(stock, "DDPM"), window=8, tolerance=0.1)
    call = {"prompt": PROMPTS[:2], "output_type": output_type}
    output, plain, expected = (
        draw(fast, compare=True, **call),
        draw(fast, **call),
        draw(stock, **call),
    )
    images, same, references = (
        torch.tensor(np.stack(one.images)).double() / (255 if output_type == "pil" else 1)
        for one in (output, plain, expected)
    )
    if output_type == "latent":
        peaks = references.amax((1, 2, 3), True) - references.amin((1, 2, 3), True)
        images, same, references = images / peaks, same / peaks, references / peaks
    assert torch.equal(images, same)
    assert output.report.psnr == pytest.approx(psnr(images, references).min().item(), abs=0.01)
    assert plain.report.psnr is None
    assert output.report.rounds == plain.report.rounds


@pytest.mark.parametrize("generator", [lambda: None, seeded, lambda: [seeded(3)]])
def test_compare_starts_from_the_same_noise_and_leaves_the_stock_state(stock, generator):
    states = []
    for pipe, extra in [
        (use(stock, "DDPM"), {}),
        (parallelize(stock, window=1), {"compare": True}),
    ]:
        torch.manual_seed(1)
        given = generator()
        output = draw(pipe, steps=5, generator=given, **extra)
        last = given[0] if isinstance(given, list) else given or torch.default_generator
        states.append(last.get_state())
    assert output.report.psnr == math.inf
    assert torch.equal(*states)


@pytest.mark.parametrize("bad", [{"compare": "yes"}, {"compare": True, "return_dict": False}])
def test_a_comparison_that_cannot_be_reported_is_refused(stock, bad):
    with pytest.raises(ValueError, match="compare"):
        draw(parallelize(stock), **bad)


@pytest.mark.slow
def test_calibrate_finds_the_loosest_tolerance_that_meets_the_target(stock):
    common = {"num_inference_steps": 20, "output_type": "pt"}
    calls = [
        common | {"prompt": PROMPTS[0], "generator": seeded(7)},
        common | {"prompt": PROMPTS[1]},
    ]
    before = torch.get_rng_state()
    found = calibrate(stock, calls, psnr=48, window=8)
    assert torch.equal(calls[0]["generator"].get_state(), seeded(7).get_state())
    assert torch.equal(torch.get_rng_state(), before)

    def measured(tolerance):
        fast, cases = (
            parallelize(stock, window=8, tolerance=tolerance),
            [(PROMPTS[0], 7), (PROMPTS[1], 1)],
        )
        pairs = [(draw(fast, *case), draw(stock, *case)) for case in cases]
        worst = min(psnr(output.images, expected.images).item() for output, expected in pairs)
        return worst, sum(output.report.rounds for output, _ in pairs) / 2

    assert (found.psnr, found.rounds) == pytest.approx(measured(found.tolerance), abs=0.01)
    assert found.psnr >= 48 > measured(found.rejected[-1].tolerance)[0]


def test_calibrate_loosens_while_that_saves_rounds_and_says_where_it_ends(stock):
    calls = [{"prompt": PROMPTS[0], "num_inference_steps": 6, "output_type": "pt"}]
    with pytest.warns(UserWarning, match="ended at tolerance 0.5, since no looser one that meets"):
        strict = calibrate(stock, calls, psnr=45, window=6)
    assert strict.psnr >= 45 > strict.rejected[0].psnr
    with pytest.warns(UserWarning, match="The search ended"):
        loose = calibrate(stock, calls, psnr=1, window=6)
    assert loose.tolerance > 0.5
    assert loose.rounds < strict.rounds


@pytest.mark.parametrize(
    ("own", "given"),
    [({"fidelity": "close", "window": 1}, {}), ({}, {"fidelity": "close"})],
    ids=["the pipeline's", "given"],
)
@pytest.mark.filterwarnings("ignore:The sampler is unstable", "ignore:The search ended")
def test_calibrate_interpolates_and_measures_against_the_stock_image(stock, own, given):
    calls = [{"prompt": PROMPTS[0], "num_inference_steps": 30, "output_type": "pt"}]
    found = calibrate(parallelize(stock, **own), calls, psnr=10, **given)
    fast = parallelize(stock, fidelity="close", window=own.get("window", "auto"))
    output = draw(fast, steps=30, tolerance=found.tolerance)
    assert output.report.interpolated > 0
    assert (found.window, found.rounds) == (output.report.window, output.report.rounds)
    expected = psnr(output.images, draw(stock, steps=30).images).item()
    assert found.psnr == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("calls", "settings", "message"),
    [
        ([], {}, "list of dicts"),
        (["a bag"], {}, "list of dicts"),
        ({"prompt": "a bag"}, {}, "list of dicts"),
        ([{"prompt": "a bag", "tolerance": 1}], {}, "sets tolerance"),
        ([{"prompt": "a bag", "fidelity": "close"}], {}, "sets fidelity"),
        ([{"prompt": "a bag"}], {"fidelity": "high"}, '"same" or "close"'),
        ([{"prompt": "a bag"}], {"psnr": math.nan}, "psnr"),
        ([{"prompt": "a bag"}], {"window": "auto"}, "window"),
        (
            [{"prompt": "a bag", "num_inference_steps": 3, "output_type": "pt"}],
            {"psnr": 400},
            "No tol",
        ),
    ],
)
def test_calibrate_names_what_is_wrong(stock, calls, settings, message):
    with pytest.raises(ValueError, match=message):
        calibrate(stock, calls, **settings)
