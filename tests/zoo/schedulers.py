"""Each of diffusers' schedulers, in a pipeline that can drive it."""

from .common import BETAS
from .recipe import Part

SD, XL, SD3 = "StableDiffusionPipeline", "StableDiffusionXLPipeline", "StableDiffusion3Pipeline"


def hosted(pipeline, names, **config):
    """The schedulers are named without the word `Scheduler`."""
    names = [f"{name}Scheduler" for name in names.split()]
    return {name: (pipeline, Part(name, **config)) for name in names}


def native(**pipelines):
    """Schedulers that were made for one pipeline, whose recipe has them already."""
    return {f"{name}Scheduler": (f"{pipe}Pipeline", None) for name, pipe in pipelines.items()}


HOSTS = {
    **hosted(SD, "DDIM DDIMInverse DDIMParallel DDPM DDPMParallel", **BETAS, clip_sample=False),
    **hosted(SD, "EulerDiscrete EulerAncestralDiscrete HeunDiscrete LMSDiscrete PNDM", **BETAS),
    **hosted(SD, "DPMSolverMultistep DPMSolverMultistepInverse DPMSolverSinglestep", **BETAS),
    **hosted(SD, "DEISMultistep UniPCMultistep SASolver LCM TCD DPMSolverSDE", **BETAS),
    **hosted(SD, "KDPM2Discrete KDPM2AncestralDiscrete", **BETAS),
    **hosted(SD, "IPNDM"),
    **hosted(XL, "EDMEuler EDMDPMSolverMultistep"),
    **hosted(SD3, "FlowMatchEulerDiscrete FlowMatchHeunDiscrete FlowMatchLCM", shift=3.0),
    **hosted("StableAudioPipeline", "CosineDPMSolverMultistep"),
    **hosted("CogVideoXPipeline", "CogVideoXDPM", **BETAS, prediction_type="v_prediction"),
    **hosted("LTXI2VLongMultiPromptPipeline", "LTXEulerAncestralRF"),
    "HeliosDMDScheduler": ("HeliosPyramidPipeline:distilled", None),
    **native(
        DDPMWuerstchen="StableCascadePrior",
        KarrasVe="KarrasVe",
        RePaint="RePaint",
        ScoreSdeVe="ScoreSdeVe",
        CMStochasticIterative="ConsistencyModel",
        CogVideoXDDIM="CogVideoX",
        FlowMapEulerDiscrete="AnyFlow",
        Helios="Helios",
        SCM="SanaSprint",
        UnCLIP="KandinskyPrior",
    ),
}
