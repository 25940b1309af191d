"""All that the network is given besides the latents, kept in step with the loop."""

from torch import Tensor

from ...execution.trees import map_tensors, same
from .call import Call
from .families import Family
from .network import conditioning_of


class Conditions:
    """The timesteps, conditioning and rows that a round takes for the steps ahead."""

    def __init__(self, first: Call, family: Family) -> None:
        self.dtype = first.sample.dtype
        timesteps = family.network_timesteps(family.timesteps(first.loop), self.dtype)
        self.timesteps = timesteps.to(first.sample.device)
        self._expected = timesteps.tolist()
        self._take(first)

    def follow(self, call: Call) -> bool:
        """Take up what a callback changed. True if earlier evaluations no longer hold."""
        timestep = (call.timestep[0] if call.timestep.ndim else call.timestep).item()
        changed = timestep != self._expected[call.step]
        if changed:
            self.timesteps = self.timesteps.clone()
            self.timesteps[call.step] = timestep
        if call.loop.has_callback and not (
            len(call.sample) == self.step_rows and same(conditioning_of(call), self.conditioning)
        ):
            self._take(call)
            changed = True
        return changed

    def _take(self, call: Call) -> None:
        self.conditioning, self.step_rows = conditioning_of(call), len(call.sample)
        if call.loop.has_callback:  # It can edit a tensor in place.
            self.conditioning = map_tensors(Tensor.clone, self.conditioning)
