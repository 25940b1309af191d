"""Ways in which a loop can tell its network the step, other than by an argument.

Each function gives `(write, read)`: the loop calls `write(step)`, and the network calls `read()`.
"""

import array
import builtins
import contextvars
import dataclasses
import functools
import os
import sys
import sysconfig
import threading
import types
import weakref

import numpy as np
import torch

PACKAGE = """
import sys
step, _context = 0, None

class Context:
    def __init__(self, step):
        self._step = step

    @property
    def step(self):
        return self._step

def set_step(new):
    global step
    step = new

def read():
    return step

def set_context(new):
    global _context
    if _context is None or _context.step != new:
        _context = Context(new)

def get_context():
    return _context

def read_by_import():
    from step_holder import step
    return step

def read_from_the_table():
    return sys.modules["step_holder"].step
"""


def installed(patch):
    """A package that looks installed, as a serving engine is. Nothing is written to disk."""
    package = types.ModuleType("step_holder")
    package.__file__ = f"{sysconfig.get_path('purelib')}/step_holder.py"
    exec(PACKAGE, vars(package))
    patch.setitem(sys.modules, "step_holder", package)
    return package


def a_packages_global(patch):
    package = installed(patch)
    return package.set_step, package.read


def a_packages_attribute(patch):
    package = installed(patch)
    return package.set_step, lambda: package.step


def a_packages_context_object(patch):
    package = installed(patch)
    package.set_context(0)
    return package.set_context, lambda: package.get_context().step


def an_import_in_the_function(patch):
    package = installed(patch)
    return package.set_step, package.read_by_import


def the_table_of_modules(patch):
    package = installed(patch)
    return package.set_step, package.read_from_the_table


def a_context_variable(patch):
    variable = contextvars.ContextVar("step", default=0)
    return variable.set, variable.get


def a_dict_in_a_context_variable(patch):
    variable = contextvars.ContextVar("state", default={"step": 0})  # noqa: B039
    return lambda step: variable.get().update(step=step), lambda: variable.get()["step"]


def on(holder):
    def write(step):
        holder.step = step

    return write, lambda: getattr(holder, "step", 0)


def a_thread_local(patch):
    return on(threading.local())


def the_thread_itself(patch):
    patch.setattr(threading.current_thread(), "step", 0, raising=False)
    return on(threading.current_thread())[0], lambda: threading.current_thread().step


def a_class(patch):
    return on(type("Shared", (), {}))


def a_function(patch):
    return on(lambda: None)


def a_slot(patch):
    return on(dataclasses.make_dataclass("Slotted", ["step"], slots=True)(0))


def torch_itself(patch):
    patch.setattr(torch, "step", 0, raising=False)
    return on(torch)


def the_builtins(patch):
    patch.setattr(builtins, "step", 0, raising=False)
    return on(builtins)[0], lambda: step  # noqa: F821


def a_weak_reference(patch):
    write, _ = on(holder := type("Shared", (), {"step": 0})())
    reference = weakref.ref(holder)
    return write, lambda: reference().step


def a_weak_proxy(patch):
    write, _ = on(holder := type("Shared", (), {"step": 0})())
    proxy = weakref.proxy(holder)
    return write, lambda: proxy.step


def a_cached_singleton(patch):
    get = functools.cache(lambda: types.SimpleNamespace(step=0))
    return on(get())[0], lambda: get().step


def a_metaclass(patch):
    write, read = on(types.SimpleNamespace())
    kind = type("Meta", (type,), {"now": property(lambda kind: read())})("Clock", (), {})
    return write, lambda: kind.now


def a_dispatched_function(patch):
    write, read = on(types.SimpleNamespace())
    dispatched = functools.singledispatch(abs)
    dispatched.register(int, lambda number: read())
    return write, lambda: dispatched(0)


def an_autograd_function(patch):
    class Kernel(torch.autograd.Function):
        @staticmethod
        def forward(context):
            return torch.tensor(read())

    write, read = on(types.SimpleNamespace())
    return write, lambda: int(Kernel.apply())


def a_module_of_pythons(patch):
    patch.setattr(sys, "step", 0, raising=False)
    return on(sys)


def a_computed_name(patch):
    holder, stem = types.SimpleNamespace(step=0), "st"
    return on(holder)[0], lambda: getattr(holder, stem + "ep")


def the_environment(patch):
    patch.setenv("STEP", "0")
    return lambda step: os.environ.update(STEP=str(step)), lambda: int(os.getenv("STEP"))


def inside(values):
    def write(step):
        values[0] = step

    return write, lambda: int(values[0])


def an_array(patch):
    return inside(np.zeros(1))


def a_c_array(patch):
    return inside(array.array("i", [0]))


def a_tensor(patch):
    return inside(torch.zeros(1))


def a_tensors_data(patch):
    return inside((tensor := torch.zeros(1)).data)[0], inside(tensor)[1]


def a_stack(patch):
    stack = [0]
    return lambda step: stack[-1] == step or stack.append(step), lambda: stack[-1]


#: Each door, with the words by which a message names it.
DOORS = {
    a_packages_global: "step_holder.step",
    a_packages_attribute: "step_holder.step",
    a_packages_context_object: "step_holder._context",
    an_import_in_the_function: "step_holder.step",
    the_table_of_modules: "step_holder.step",
    a_context_variable: "the context variable step",
    a_dict_in_a_context_variable: "the context variable state['step']",
    a_thread_local: "holder.step",
    the_thread_itself: "Thread.step",
    a_class: "Shared.step",
    a_function: "<lambda>.step",
    a_slot: ".step",
    torch_itself: "torch.step",
    the_builtins: "builtins.step",
    a_weak_reference: "Shared.step",
    a_weak_proxy: "Shared.step",
    a_cached_singleton: ".step",
    a_metaclass: "holder.step",
    a_dispatched_function: "holder.step",
    an_autograd_function: "holder.step",
    a_module_of_pythons: "sys.step",
    a_computed_name: "holder.step",
    the_environment: "the environment variable STEP",
    an_array: "values",
    a_c_array: "values",
    a_tensor: "values",
    a_tensors_data: "values",
    a_stack: "stack",
}
