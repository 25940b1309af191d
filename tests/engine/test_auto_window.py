"""`window="auto"`, on a made-up clock that only the network moves."""

import json
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import simulated
import tiny
import torch
import zoo
from helpers import batch_sizes, draw, seeded, slow

from picard_diffusion import parallelize, speculate
from picard_diffusion.engine import sequential, wavefront
from picard_diffusion.engine.window import chooser, load, tuning
from picard_diffusion.engine.window.costs import Costs
from picard_diffusion.engine.window.timings import Timings
from picard_diffusion.files import cache_folder


def large(rows):
    return 3.0 * rows


def saturated(rows):
    return 0.02 * rows


def roomy(rows):
    return 0.05 + 0.001 * rows


class Clock:
    """A call of the network takes `cost(rows)` seconds. If `is_busy`, it waits for a core."""

    def __init__(self):
        self.now, self.cost, self.waited, self.is_busy = 0.0, roomy, 0.0, False

    def watch(self, network):
        lock = threading.Lock()

        def tick(_, __, output):
            with lock:
                self.now += (seconds := self.cost(len(output[0])))
                self.waited += seconds * self.is_busy

        network.register_forward_hook(tick)

    def time(self, run):
        start, result = self.now, run()
        return self.now - start, result


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (chooser, wavefront, sequential):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(load, "_so_far", lambda: (0.0, clock.waited))
    tuning._name_the_launcher.cache_clear()
    return clock


@pytest.fixture
def sample(clock):
    """Samples 24 steps of a small pipeline with one row, and gives the seconds and the output."""
    pipe, arguments = tiny.build("DDIM")
    clock.watch(pipe.unet)

    def sample(seed=0, steps=24, **settings):
        given = arguments | {"num_inference_steps": steps, "batch_size": 1} | settings
        return clock.time(lambda: parallelize(pipe)(**given, generator=seeded(seed)))

    sample.pipe = pipe
    return sample


@pytest.mark.parametrize(
    ("rows", "workers", "window"),
    [(1, 1, 1), (2, 1, 1), (1, 2, 2), (1, 8, 8), (2, 2, 1), (2, 6, 3), (2, 8, 4), (8, 4, 1)],
)
def test_with_no_timing_each_worker_gets_one_row(rows, workers, window):
    assert Costs(rows, workers).best_window(40) == window


def test_more_steps_earn_a_wider_window():
    costs = Costs(1, 1, {width: roomy(width) for width in (1, 2, 8)})
    assert 1 == costs.best_window(2) < costs.best_window(30) < costs.best_window(1000)


@pytest.mark.parametrize("steps", [10, 50])
def test_a_large_model_on_one_device_pays_nothing_and_is_told_once(sample, clock, caplog, steps):
    clock.cost = large
    tuning._explain_once.cache_clear()
    with caplog.at_level(logging.WARNING, "picard_diffusion"):
        runs = [sample(seed, steps) for seed in range(9 if steps == 10 else 2)]
    assert [seconds for seconds, _ in runs] == [steps * large(1)] * len(runs)
    assert caplog.text.count("one step at a time") == 1
    assert (runs[0][1].images == sample(0, steps, window=1)[1].images).all()


@pytest.mark.parametrize("cost", [saturated, roomy, lambda rows: 0.09 * rows**0.5])
def test_timing_a_cheap_model_takes_under_a_second_and_changes_nothing(sample, clock, cost):
    clock.cost = cost
    (first, output), (again, repeated) = sample(), sample()
    assert 0 < first - again <= 1
    assert (output.report.window > 1) == (cost is not saturated)
    assert output.report == repeated.report
    assert (output.images == repeated.images).all()
    assert (output.images == sample(window=output.report.window)[1].images).all()


def test_the_tracing_of_a_hook_is_not_taken_for_the_networks_time(sample, clock):
    is_traced = torch.overrides._get_current_function_mode_stack  # The clock is such a hook.
    clock.cost = lambda rows: roomy(rows) * (3 if is_traced() else 1)
    assert sample()[1].report.window > 1


def test_a_first_call_that_runs_cold_is_not_taken_for_a_large_model(sample, clock):
    costs = iter([0.45])
    clock.cost = lambda rows: next(costs, roomy(rows))
    assert sample()[1].report.window > 1


@pytest.mark.parametrize("cold", [0.01, 0.02, 0.03, 0.3])
def test_a_shape_that_runs_cold_once_does_not_hide_the_gain(sample, clock, cold):
    seen = set()
    clock.cost = lambda rows: 0.02 + cold * (rows not in seen and not seen.add(rows))
    with simulated.gpu():
        sample.pipe.to("cuda")
        assert all(sample(seed, 30)[1].report.window >= 4 for seed in range(2))


def test_a_large_network_on_a_gpu_gets_no_shape_that_stock_would_not_give_it(sample, monkeypatch):
    monkeypatch.setattr(chooser, "_LARGE", 1000)
    assert sample()[1].report.window > 1
    with simulated.gpu() as waits, batch_sizes(sample.pipe.to("cuda").unet) as sizes:
        assert sample(steps=40)[1].report.steps == 40
    assert sizes == [1] * 40
    assert sum(wait.module.startswith("picard_diffusion") for wait in waits) <= 10


@pytest.mark.parametrize(("bad", "requests"), [(large, 2), (saturated, 2)])
def test_a_bad_timing_is_outgrown_and_its_seed_keeps_its_image(sample, clock, bad, requests):
    calls = iter(range(1 if bad is large else 999))
    clock.cost = lambda rows: roomy(rows) if next(calls, None) is None else bad(rows)
    _, first = sample(steps=12)
    clock.cost = lambda rows: roomy(rows) / 3
    later = [sample(seed, 12)[1].report.window for seed in range(1, requests)]
    assert first.report.window == 1 < later[-1]
    assert (sample(steps=12)[1].images == first.images).all()


def test_a_busy_machine_is_not_timed_and_its_choice_is_not_stored(sample, clock):
    clock.cost, clock.is_busy = large, True  # As when torch's threads spin while others run.
    _, first = sample()
    assert first.report.window > 1
    [stored] = (json.loads(path.read_text()) for path in cache_folder().glob("*.json"))
    assert stored["seconds"] == stored["windows"] == {}
    clock.cost, clock.is_busy = saturated, False
    assert sample()[1].report == first.report
    tuning._doubtful_windows.clear()  # As in a new process.
    assert sample()[1].report.window == 1
    clock.cost, clock.is_busy = large, True
    assert sample(seed=1)[1].report.window == 1  # The quiet machine's timings stand.


def test_a_machine_that_gets_busy_while_it_is_timed(sample, clock):
    def cost(rows):
        clock.is_busy = rows > 1
        return large(rows) if clock.is_busy else roomy(rows)

    clock.cost = cost
    assert sample()[1].report.window > 1


def test_a_large_network_on_a_busy_machine_is_not_batched(sample, clock, monkeypatch):
    clock.cost, clock.is_busy = large, True
    monkeypatch.setattr(chooser, "_SMALL", 1000)
    seconds, output = sample(steps=10)
    assert (seconds, output.report.window) == (10 * large(1), 1)


@pytest.mark.parametrize(
    ("ran", "waited", "is_spoilt"), [(0.3, 0.7, True), (0.95, 0.05, False), (0.1, 0.3, False)]
)
def test_waiting_for_a_device_is_not_waiting_for_a_core(
    tmp_path, monkeypatch, ran, waited, is_spoilt
):
    monkeypatch.setattr(load, "_SCHEDULER", counters := tmp_path / "schedstat")
    counters.write_text("5 7 1")
    with load.Load() as block:
        counters.write_text(f"{5 + int(ran * 1e9)} {7 + int(waited * 1e9)} 9")
    assert block.has_spoilt(1.0) == is_spoilt


FOUR = {"devices": ["cpu"] * 4}


@pytest.mark.parametrize("rows", [1, 2])
def test_threads_that_lose_to_one_device_are_left_out(sample, clock, caplog, rows):
    clock.cost, threads = roomy, []  # The clock adds up the threads' calls, as Python's lock does.
    sample.pipe.unet.register_forward_hook(lambda *_: threads.append(threading.get_ident()))
    with caplog.at_level(logging.WARNING, "picard_diffusion"):
        (_, first), (seconds, again) = (sample(batch_size=rows, **FOUR) for _ in range(2))
    assert caplog.text.count("accelerate launch or torchrun") == 1
    assert {*threads[-again.report.rounds + 1 :]} == {threading.get_ident()}
    assert seconds < 24 * roomy(rows)
    assert (first.images == again.images).all()


def test_slow_threads_that_lose_are_noticed_in_real_rounds(sample, clock, caplog):
    clock.cost = large
    with caplog.at_level(logging.WARNING, "picard_diffusion"):
        (first, _), (second, output) = (sample(**FOUR) for _ in range(2))
    assert first > second == 24 * large(1)
    assert output.report.window == 1
    assert "torchrun" in caplog.text
    assert "More devices would help" not in caplog.text


@pytest.mark.parametrize("cost", [slow(large), lambda rows: 0.2 * rows])
def test_threads_that_gain_are_kept(sample, clock, caplog, cost):
    caller = threading.get_ident()
    clock.cost = lambda rows: cost(rows) * (threading.get_ident() == caller)
    with caplog.at_level(logging.WARNING, "picard_diffusion"):
        assert [sample(seed, 12, **FOUR)[1].report.window for seed in range(2)] == [4, 4]
    assert "torchrun" not in caplog.text


def test_a_new_prompt_length_is_not_timed(clock):
    pipe, arguments = tiny.build("Flux")
    clock.watch(pipe.transformer)
    arguments["num_inference_steps"] = 20
    parallelize(pipe)(**arguments)
    with batch_sizes(pipe.transformer) as sizes:
        shorter = {"prompt_embeds": arguments["prompt_embeds"][:, :3]}
        report = parallelize(pipe)(**arguments | shorter).report
    assert len(sizes) == report.rounds < 16


@pytest.mark.parametrize(
    "change",
    [
        lambda pipe: pipe.enable_model_cpu_offload(device="cpu"),
        lambda pipe: pipe.enable_attention_slicing(1),
        lambda pipe: pipe.unet.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32),
    ],
    ids=["offload", "attention", "storage"],
)
def test_what_changes_the_cost_has_timings_of_its_own(change):
    pipe, _ = tiny.build("StableDiffusion")
    before = Timings([pipe.unet], pipe.device, None).path
    assert Timings([pipe.unet], pipe.device, None).path == before
    change(pipe)
    assert Timings([pipe.unet], pipe.device, None).path != before


def test_unknown_code_that_will_run_in_turn_is_not_tested(clock):
    calls = []

    def network(x, t):
        calls.append(t)
        clock.now += large(len(x))
        return x.tanh()

    def loop(network):
        x = torch.ones(1, 4)
        for step in range(20):
            x = x - network(x, step) / 20
        return x

    assert speculate(loop, network).report.window == 1
    assert calls == [*range(20)]


def test_the_calls_of_a_step_are_not_merged_for_a_large_model(clock):
    pipe, arguments = zoo.build("WanPipeline")
    clock.watch(pipe.transformer)
    clock.cost = large
    assert clock.time(lambda: parallelize(pipe)(**arguments, num_inference_steps=6))[0] == 36


def test_a_real_measurement_changes_neither_image_nor_report(stock):
    first = draw(parallelize(stock))
    with batch_sizes(stock.unet) as sizes:
        second = draw(parallelize(stock))
    assert len(sizes) == second.report.rounds
    assert first.report == second.report
    assert torch.equal(first.images, second.images)


@pytest.mark.parametrize(
    "damage",
    ["", "[1]", '{"seconds": {"1": NaN, "2": -1}, "windows": {}, "timed_at": 0, "is_tuned": 0}'],
)
def test_damaged_timings_are_measured_again(sample, damage):
    window = sample()[1].report.window
    [stored] = cache_folder().glob("*.json")
    stored.write_text(damage)
    assert sample()[1].report.window == window > 1


def test_an_unwritable_cache_still_remembers_within_the_process(sample):
    cache_folder().write_text("a file, where the folder should be")
    assert sample()[0] > sample()[0]


def timings_of_a_layer():
    return Timings([torch.nn.Linear(1, 1)], torch.device("cpu"), None)


def test_write_says_whether_it_has_stored():
    cache_folder().write_text("a file, where the folder should be")
    assert not timings_of_a_layer().write()
    cache_folder().unlink()
    assert timings_of_a_layer().write()


def test_writers_keep_each_others_windows():
    """They have all read before any writes, and have only the file in common, as processes do."""

    def store(number, timings):
        for k in range(5):
            timings.windows |= {f"{number} {k}": number + 1}
            timings.write()
        return timings.windows["common"]

    writers = [timings_of_a_layer() for _ in range(4)]
    for number, timings in enumerate(writers):
        timings.windows["common"] = number + 1
    with ThreadPoolExecutor(4) as pool:
        [common] = {*pool.map(store, range(4), writers)}
    expected = {f"{number} {k}": number + 1 for number in range(4) for k in range(5)}
    assert timings_of_a_layer().windows == expected | {"common": common}


def test_a_request_does_not_overwrite_what_tune_has_stored_meanwhile():
    request = timings_of_a_layer()
    assert tuning.AutomaticWindow(timings_of_a_layer(), Costs(1, 1), roomy).survey(50, False)
    request.note(1, 9.0)
    request.write()
    assert timings_of_a_layer().seconds[1] == roomy(1)


def test_timings_of_the_first_release_open_whole():
    (timings := timings_of_a_layer()).write()
    timings.path.write_text(
        '{"seconds": {"1": 0.5, "2": 0.6}, "windows": {"3f2a": 8}, "timed_at": 8, "is_tuned": true}'
    )
    timings.read()
    assert (timings.seconds, timings.windows) == ({1: 0.5, 2: 0.6}, {"3f2a": 8})
    assert timings.is_tuned


@pytest.mark.parametrize(("busy_calls", "is_sound"), [(2, True), (999, False)])
def test_tune_times_an_implausible_curve_again(busy_calls, is_sound):
    calls = iter(range(busy_calls))

    def measure(width):
        return roomy(width) + (width == 1 and next(calls, None) is not None)

    timings = timings_of_a_layer()
    assert tuning.AutomaticWindow(timings, Costs(1, 1), measure).survey(50, False) == is_sound
    timings.read()
    assert timings.seconds.get(1) == (roomy(1) if is_sound else None)
