"""Models that make sound."""

from .common import T5_FLOW
from .inputs import WIDTH
from .recipe import Part

OOBLECK = Part(
    "AutoencoderOobleck",
    encoder_hidden_size=8,
    downsampling_ratios=[2, 2],
    channel_multiples=[1, 2],
    decoder_channels=4,
    decoder_input_channels=4,
    sampling_rate=16,
)
STABLE_AUDIO = T5_FLOW.using(
    vae=OOBLECK,
    # The released model's scheduler needs torchsde.
    scheduler=Part(
        "EDMDPMSolverMultistepScheduler", prediction_type="v_prediction", sigma_data=1.0
    ),
    projection_model=Part(
        "StableAudioProjectionModel",
        text_encoder_dim=WIDTH,
        conditioning_dim=WIDTH,
        min_value=0,
        max_value=32,
    ),
    transformer=Part(
        "StableAudioDiTModel",
        sample_size=16,
        num_key_value_attention_heads=2,
        time_proj_dim=8,
        cross_attention_dim=WIDTH,
        cross_attention_input_dim=WIDTH,
        global_states_input_dim=2 * WIDTH,
    ),
)

RECIPES = {"StableAudioPipeline": STABLE_AUDIO}
