"""Models that make sound."""

from .common import DDIM, FLOW, T5_FLOW, VAE
from .encoders import LAYERS, QWEN3, T5, T5_GEMMA, TOKENIZER, TOKENS, UMT5, model
from .inputs import WIDTH, noise
from .recipe import Part, each
from .stable_diffusion import UNET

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

STABLE_AUDIO_3 = T5_FLOW.using(
    text_encoder=T5_GEMMA,
    scheduler=FLOW(num_train_timesteps=1, shift=1.0),
    duration_embedder=Part("StableAudio3DurationEmbedder", output_dim=WIDTH, fourier_dim=8),
    vae=Part(
        "AutoencoderSAME",
        patch_size=2,
        encoder_channels=8,
        encoder_c_mults=(2,),
        encoder_strides=(2,),
        encoder_transformer_depths=(1,),
        latent_dim=4,
        dim_heads=4,
        sampling_rate=16,
    ),
    transformer=Part(
        "StableAudio3DiTModel",
        io_channels=4,
        embed_dim=16,
        depth=1,
        num_heads=2,
        cond_token_dim=WIDTH,
        global_cond_dim=WIDTH,
        local_add_cond_dim=5,
        timestep_features_dim=8,
        num_memory_tokens=2,
    ),
).called(duration=4.0, audio=noise(1, 2, 64), mask_start_seconds=1.0, mask_end_seconds=3.0)
LONGCAT = T5_FLOW.using(
    text_encoder=UMT5,
    scheduler=None,
    vae=Part(
        "LongCatAudioDiTVae",
        channels=8,
        c_mults=[1, 2],
        strides=[2],
        latent_dim=4,
        encoder_latent_dim=8,
        downsampling_ratio=2,
        sample_rate=16,
    ),
    transformer=Part(
        "LongCatAudioDiTTransformer",
        dit_dim=16,
        dit_depth=1,
        dit_heads=2,
        dit_text_dim=WIDTH,
        latent_dim=4,
    ),
).called(audio_duration_s=2.0)
ACE_STEP = T5_FLOW.using(
    text_encoder=QWEN3(name="Qwen3Model"),
    vae=OOBLECK,
    scheduler=FLOW(num_train_timesteps=1, shift=1.0),
    condition_encoder=Part(
        "AceStepConditionEncoder",
        text_hidden_dim=WIDTH,
        timbre_hidden_dim=4,
        num_lyric_encoder_hidden_layers=1,
        num_timbre_encoder_hidden_layers=1,
    ),
    transformer=Part("AceStepTransformer1DModel", in_channels=12, audio_acoustic_hidden_dim=4),
).called(audio_duration=4.0, lyrics="a red coat")
AUDIO_LDM = T5_FLOW.using(
    text_encoder=Part(
        model,
        name="ClapModel",
        text_config=LAYERS | TOKENS,
        audio_config={
            "spec_size": 32,
            "window_size": 4,
            "num_mel_bins": 8,
            "depths": [1],
            "num_attention_heads": [2],
            "hidden_size": 8,
            "patch_embeds_hidden_size": 8,
        },
        projection_dim=WIDTH,
    ),
    text_encoder_2=T5,
    tokenizer_2=TOKENIZER,
    scheduler=DDIM,
    language_model=Part(model, name="GPT2LMHeadModel", n_embd=WIDTH, n_layer=1, n_head=2, **TOKENS),
    projection_model=Part(
        "AudioLDM2ProjectionModel",
        text_encoder_dim=WIDTH,
        text_encoder_1_dim=WIDTH,
        langauge_model_dim=WIDTH,
    ),
    vae=VAE(in_channels=1, out_channels=1),
    vocoder=Part(
        model,
        name="SpeechT5HifiGan",
        model_in_dim=8,
        sampling_rate=16,
        upsample_initial_channel=8,
        upsample_rates=[2],
        upsample_kernel_sizes=[4],
        resblock_kernel_sizes=[3],
        resblock_dilation_sizes=[[1]],
        initializer_range=0.3,
    ),
    unet=UNET("AudioLDM2UNet2DConditionModel", cross_attention_dim=([WIDTH, WIDTH],) * 2),
).called(max_new_tokens=2, transcription="a red coat", negative_prompt=...)

RECIPES = {
    "StableAudioPipeline": STABLE_AUDIO,
    **each(STABLE_AUDIO_3, "StableAudio3 StableAudio3AudioToAudio StableAudio3Inpaint"),
    "LongCatAudioDiTPipeline": LONGCAT,
    "AceStepPipeline": ACE_STEP,
    "AudioLDM2Pipeline": AUDIO_LDM,
}
