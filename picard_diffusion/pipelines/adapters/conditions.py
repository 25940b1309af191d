"""All that the network is given besides the latents, kept in step with the loop."""

from torch import Tensor

from ...execution.batch import autocast_of
from ...execution.trees import map_tensors, same
from .call import Call
from .families import Family
from .network import conditioning_of, irregularity
from .schedulers import is_stock


class Conditions:
    """The timesteps, conditioning and rows that a round takes for the steps ahead.

    Attributes:
        are_foreseeable: Whether only diffusers' code runs between the steps, and on a device, so
            that reading each step's numbers would cost a wait and tell nothing.
        irregularity: Why the present conditioning cannot be batched, if it cannot.
    """

    timesteps: Tensor
    _expected: list[float]

    def __init__(self, first: Call, family: Family) -> None:
        self._family = family
        self.autocast = autocast_of(first.sample.device)
        is_stock_loop = not first.loop.has_callback and is_stock(first.loop.pipe.scheduler)
        self.are_foreseeable = is_stock_loop and not first.sample.is_cpu
        self._take_timesteps(first)
        self._take_conditioning(first)

    def follow(self, call: Call) -> bool:
        """Take up what has changed. True if earlier evaluations no longer hold."""
        expected = self._expected[call.step]
        if call.sample.dtype != self.dtype:  # Under autocast, the first output narrows the latents.
            self._take_timesteps(call)
        if self.are_foreseeable:
            return self._expected[call.step] != expected
        timestep = (call.timestep[0] if call.timestep.ndim else call.timestep).item()
        if timestep != self._expected[call.step]:
            self.timesteps = self.timesteps.clone()
            self.timesteps[call.step] = timestep
        if call.loop.has_callback and not (
            len(call.sample) == self.step_rows and same(conditioning_of(call), self.conditioning)
        ):
            self._take_conditioning(call)
            return True
        return timestep != expected

    def repeats(self, step: int) -> bool:
        """Whether the step is at the noise level of the one before, as in Heun's method."""
        return step > 0 and self._expected[step] == self._expected[step - 1]

    def _take_timesteps(self, call: Call) -> None:
        self.dtype = call.sample.dtype
        timesteps = self._family.network_timesteps(self._family.timesteps(call.loop), self.dtype)
        self.timesteps, self._expected = timesteps.to(call.sample.device), timesteps.tolist()

    def _take_conditioning(self, call: Call) -> None:
        self.conditioning, self.step_rows = conditioning_of(call), len(call.sample)
        self.irregularity = irregularity(call)
        if call.loop.has_callback:  # It can edit a tensor in place.
            self.conditioning = map_tensors(Tensor.clone, self.conditioning)
