"""The model under test, measurement from outside, and tables."""

import functools
import multiprocessing
import os
import socket
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch

import diffusers
import torch

from picard_diffusion import PicardScheduler
from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.settings.model import Settings

from .mixture import CLASSES, Mixture
from .panel import GARMENTS, PANEL

GUIDANCES = (3, 7.5)
TARGET_PSNR = 45.0


class Model:
    """A Stable Diffusion 1.x or 2.x pipeline, of the panel or not, or the mixture."""

    def __init__(self, name: str | None, mixture_size: int = 8):
        self.is_mixture = name == "mixture"
        member = PANEL.get("bundled" if name in (None, "mixture") else name)
        self._prompts, self._extra = (member.prompts, member.extra) if member else (GARMENTS, {})
        self.pipe = member.load() if member else load_pipeline(Settings(model=name), False)
        if type(self.pipe) is not diffusers.StableDiffusionPipeline:
            raise SystemExit("The peers exist for Stable Diffusion 1.x and 2.x only.")
        self.pipe.set_progress_bar_config(disable=True)
        diffusers.logging.set_verbosity_error()
        # Settings in which diffusers' ParaDiGMS converges to the sequential image.
        self._config = {**self.pipe.scheduler.config, "_use_default_values": []}
        self._config |= {"steps_offset": 0, "set_alpha_to_one": True, "clip_sample": False}
        self._config["timestep_spacing"] = "leading"
        if self.is_mixture:
            mixture = Mixture(
                alphas_cumprod=self.pipe.scheduler.alphas_cumprod, sample_size=mixture_size
            )
            self.pipe.unet = mixture.to(self.pipe.device)
            self._config["prediction_type"] = "epsilon"

    def scheduler(self, name: str, **changes):
        kind = PicardScheduler if name == "Picard" else getattr(diffusers, f"{name}Scheduler")
        return kind.from_config(self._config, **changes)

    def stock(self, scheduler: str, **changes):
        self.pipe.scheduler = self.scheduler(scheduler, **changes)
        return self.pipe

    @torch.no_grad()
    def arguments(self, seeds, steps: int, guidance: float) -> dict:
        """A call that is the denoising loop alone: embeddings in, latents out."""
        if self.is_mixture:
            prompted = torch.tensor([[[float(seed % CLASSES)]] for seed in seeds])
            prompted = prompted.to(self.pipe.device)
            plain = -torch.ones_like(prompted)
        else:
            prompts = [self._prompts[seed % len(self._prompts)] for seed in seeds]
            prompted, plain = self.pipe.encode_prompt(prompts, self.pipe.device, 1, True)
        return self._extra | {
            "prompt_embeds": prompted,
            "negative_prompt_embeds": plain,
            "num_inference_steps": steps,
            "guidance_scale": guidance,
            "generator": [torch.Generator().manual_seed(seed) for seed in seeds],
            "output_type": "latent",
        }

    @torch.no_grad()
    def psnr(self, latents, references) -> list[float]:
        """Of the decoded images, up to 80 dB. The mixture's samples count a range of 4 as 1."""

        def image(z):
            if self.is_mixture:
                return z / 4
            decoded = self.pipe.vae.decode(z[None] / self.pipe.vae.config.scaling_factor).sample
            return (decoded.float() / 2 + 0.5).clamp(0, 1)

        pairs = zip(latents, references, strict=True)
        errors = torch.stack([(image(a) - image(b)).square().mean() for a, b in pairs])
        return (-10 * errors.nan_to_num(1).clamp(1e-8, 1).log10()).tolist()


load = functools.cache(Model)


def rows_named(patterns: list[str], rows: list, name=str) -> list:
    """The rows whose names match one of the patterns of --rows."""
    if not (found := [x for x in rows if any(fnmatch(name(x), one) for one in patterns)]):
        raise SystemExit(f"No row has such a name. The rows are {', '.join(map(name, rows))}.")
    return found


def in_processes(work, tasks: list, jobs: int) -> list:
    """`work` on each task, in `jobs` processes of one thread. For what is not timed."""
    if jobs == 1:
        return list(map(work, tasks))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, torch.set_num_threads, [1]) as pool:
        return list(pool.map(work, tasks))


def on_ranks(size: int, work, *arguments):
    """Rank 0's result of `work(*arguments)`, on CPU processes of one thread, with no timings."""
    context = multiprocessing.get_context("forkserver")
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # The server preloads before it has ours.
    context.set_forkserver_preload([work.__module__])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(size, context) as pool:
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": size}
        shared |= {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1), "PICARD_DIFFUSION_CACHE": cache}
        shared["OMP_NUM_THREADS"] = 1  # As torchrun sets it. Else accelerate adds threads.
        seats = [shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in range(size)]
        ranks = [pool.submit(_as_rank, seat, work, arguments) for seat in seats]
        return [rank.result() for rank in ranks][0]  # noqa: RUF015 (each may raise)


def _as_rank(environment: dict, work, arguments: tuple):
    os.environ.update({name: str(value) for name, value in environment.items()})
    torch.set_num_threads(1)
    return work(*arguments)


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


@dataclass
class Usage:
    rounds: int = 0
    rows: int = 0
    network_seconds: float = 0.0
    seconds: float = 0.0


@contextmanager
def metered(network):
    """Count and time the network's calls by hooks, whoever makes them."""
    usage = Usage()

    def before(*_):
        usage.network_seconds -= now()

    def after(_, __, output):
        usage.network_seconds += now()
        usage.rounds += 1
        usage.rows += len(output[0])

    with network.register_forward_pre_hook(before), network.register_forward_hook(after):
        start = now()
        yield usage
        usage.seconds = now() - start


def interleaved(network, contenders: dict, repeats: int) -> dict[object, list[Usage]]:
    """Time `run(k)` for each contender in turn, so that a slow spell hits all of them alike."""
    usages = {name: [] for name in contenders}
    for k in range(repeats):
        for name, run in contenders.items():
            with metered(network) as usage:
                run(k)
            usages[name].append(usage)
    return usages


def median_seconds(usages: list[Usage]) -> float:
    return statistics.median(usage.seconds for usage in usages)


def spread(usages: list[Usage]) -> str:
    times = [1000 * usage.seconds for usage in usages]
    return f"{statistics.median(times):.0f} ({min(times):.0f}-{max(times):.0f})"


def print_table(header: list[str], rows) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
