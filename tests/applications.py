"""A small pipeline inside a live application, and the things that its loop may do at each step."""

import contextlib
import contextvars
import io
import logging
import queue
import random
import sys
import threading
from collections import deque
from types import SimpleNamespace

import numpy as np
import torch
from diffusers import DiffusionPipeline
from helpers import seeded
from tqdm import tqdm

STEPS = 12
LOCK, LOG, STEP = threading.Lock(), [], contextvars.ContextVar("step", default=None)
PUBLISHED, LOCAL = None, threading.local()


class Field(torch.nn.Module):
    def forward(self, x, timestep):
        return torch.tanh(x.roll(1, 1)) + timestep.view(-1, 1)


class Served(DiffusionPipeline):
    """Enters each of its `habits` around the network's call."""

    def __init__(self, unet):
        self.register_modules(unet=unet)
        self.habits, self.app, self._interrupt = [], SimpleNamespace(jobs=[]), False

    @torch.no_grad()
    def __call__(self):
        x = torch.randn(1, 16, generator=seeded())
        for step, t in enumerate(torch.arange(STEPS) / STEPS):
            if self._interrupt:
                continue
            x = x - self.predict(x, t, step) / STEPS
            for habit in self.habits:
                x = habit.after(x, step)
        return x

    def set_adapters(self):
        """Has the name of a method that must wait for a running call."""

    def predict(self, x, t, step):
        with contextlib.ExitStack() as stack:
            for habit in self.habits:
                stack.enter_context(habit.around(step))
            return self.unet(x, t).clone()


class Habit:
    """`shown` gives what another thread can see of it."""

    def around(self, step):
        return contextlib.nullcontext()

    def after(self, x, step):
        return x

    def shown(self):
        return None


class OwnLock(Habit):
    def __init__(self):
        self.lock = threading.Lock()

    def around(self, step):
        return self.lock

    def shown(self):
        return self.lock.locked()


class GlobalLock(Habit):
    def around(self, step):
        return LOCK

    def shown(self):
        return LOCK.locked()


class Previews(Habit):
    def __init__(self):
        self.queue = queue.Queue(STEPS)

    def after(self, x, step):
        self.queue.put(x)
        return x

    def shown(self):
        return self.queue.qsize()


class Bar(Habit):
    def __init__(self):
        self.bar = tqdm(total=STEPS, file=io.StringIO(), disable=False)

    def after(self, x, step):
        self.bar.update()
        return x

    def shown(self):
        return self.bar.n


class Logs(Habit):
    def __init__(self):
        self.logger, self.text = logging.Logger("served"), io.StringIO()
        self.logger.addHandler(logging.StreamHandler(self.text))
        LOG.clear()

    def after(self, x, step):
        self.logger.warning("step %d", step)
        LOG.append(step)
        return x

    def shown(self):
        return self.text.getvalue(), len(LOG)


class Publishes(Habit):
    """Shows the step by every side door, as a serving engine does for its attention."""

    step = None

    @contextlib.contextmanager
    def around(self, step):
        global PUBLISHED
        token = STEP.set(step)
        PUBLISHED = type(self).step = LOCAL.step = step
        try:
            yield
        finally:
            STEP.reset(token)
            PUBLISHED = type(self).step = LOCAL.step = None

    def shown(self):
        return PUBLISHED, Publishes.step


class ManyJobs(Habit):
    def __init__(self):
        self.jobs = {k: SimpleNamespace(step=None) for k in range(500)}

    def after(self, x, step):
        self.jobs[7].step = step
        return x

    def shown(self):
        return self.jobs[7].step


class RunningMean(Habit):
    """Writes to a tensor through a view, and reads it through another."""

    def __init__(self):
        self.sums, self.last = torch.zeros(2, 16), deque(maxlen=2)
        self.mean, self.count = self.sums[1], np.zeros(1)

    def after(self, x, step):
        self.sums[1:].lerp_(x, 0.5)
        self.sums.numpy()[0] += 1
        self.count += 1
        self.last.append(step)
        return x.lerp(self.mean, 0.1) + (self.sums[0] + float(self.count[0]) + self.last[0]) / 500

    def shown(self):
        return self.sums[0, 0].item(), self.count[0], [*self.last]


class Noise(Habit):
    def __init__(self):
        self.generator, self.dice = seeded(3), random.Random(3)

    def after(self, x, step):
        return x + self.dice.random() * torch.randn(x.shape, generator=self.generator) / 50

    def shown(self):
        return self.generator.get_state().tolist(), self.dice.getstate()


HABITS = [OwnLock, GlobalLock, Previews, Bar, Logs, Publishes, ManyJobs, RunningMean, Noise]


def served(habits, wrap=lambda pipe: pipe):
    pipe = wrap(Served(Field()))
    pipe.habits = [habit() for habit in habits]
    return pipe


def on_another_thread(action):
    outcome = []
    (thread := threading.Thread(target=lambda: outcome.append(action()), daemon=True)).start()
    thread.join(60)
    [result] = outcome
    return result


@contextlib.contextmanager
def at_each_line(action, places=(__file__,)):
    """Call `action` before each line of the files whose paths hold one of `places`."""

    def trace(frame, event, argument):
        if event == "line":
            action()
        return trace if any(place in frame.f_code.co_filename for place in places) else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(before)
