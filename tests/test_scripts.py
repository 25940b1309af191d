"""The demo, and the benchmark's own parts: a wrong rival or count would flatter us."""

import re
import sys

import demo
import pytest
import scaling
from benchmarks.common import load
from benchmarks.sweep import OURS, PARADIGMS, REWRITTEN, Point, Task, matched, measure
from PIL import Image


def test_the_demo_draws_a_red_picture_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py", "-o", str(tmp_path / "demo.png")])
    monkeypatch.setattr(demo, "REPEATS", 1)
    demo.main()
    pattern = r"parallel: (\d+) rounds, .* PSNR (\d+) dB"
    rounds, psnr = map(int, re.search(pattern, capsys.readouterr().out).groups())
    assert rounds <= 16
    assert psnr >= 45
    halves = Image.open(tmp_path / "demo.png").resize((2, 1), Image.Resampling.BOX)
    for red, green, blue in map(halves.getpixel, [(0, 0), (1, 0)]):
        assert red > 1.5 * max(green, blue)


@pytest.mark.parametrize("name", [PARADIGMS, *REWRITTEN, OURS])
@pytest.mark.parametrize("scheduler", ["DDIM", "DDPM"])
def test_every_contender_converges_to_the_sequential_sample(name, scheduler):
    task = Task(scheduler, 50, 3)
    strict, loose = (measure(load("mixture"), task, range(2), name, 8, t) for t in (1e-4, 0.1))
    assert strict.worst > 60
    assert loose.rounds < min(strict.rounds, 25)


def test_rounds_are_interpolated_at_the_target_error():
    points = [Point(0.1, 51, 40, 12, 100), Point(0.2, 43, 30, 8, 80)]
    assert matched(points) == pytest.approx((0.175, 45, 32.5, 9, 85))


@pytest.mark.slow
def test_every_parallel_method_of_the_scaling_study_saves_rounds():
    sequential, *parallel = scaling.diffusion_rounds("mixture", 64, seed=0)
    assert max(parallel) < sequential / 2
