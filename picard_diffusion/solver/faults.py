"""What a run raises when the network's numbers fail."""


def not_finite(step: int, steps: int) -> FloatingPointError:
    return FloatingPointError(
        f"The network gave NaN or infinity at step {step} of {steps} (counting from 0). Check the "
        "weights, the inputs and the scheduler's prediction_type; float16 can overflow where "
        "bfloat16 or float32 does not."
    )
