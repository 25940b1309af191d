"""Tokenizers, and text and image encoders, built from their configs."""

import tokenizers
import transformers

from .inputs import WIDTH
from .recipe import Part

VISION_TOKENS = ["<|vision_start|>", "<|image_pad|>", "<|vision_end|>", "<|video_pad|>"]
SPECIAL_TOKENS = ["<pad>", "<s>", "</s>", "<unk>", "<|im_start|>", "<|im_end|>", *VISION_TOKENS]
WORDS = "a red sneaker blue dress green bag yellow coat white trousers system user assistant"
VOCABULARY = {word: index for index, word in enumerate(SPECIAL_TOKENS + WORDS.split())}
CHAT = (
    "{% for message in messages if message.role == 'user' %}"
    "{% if message.content is string %}{{ message.content }}"
    "{% else %}{% for item in message.content %}{{ item.text }}{% endfor %}{% endif %}"
    "{% endfor %}"
)
LAYERS = {
    "hidden_size": WIDTH,
    "intermediate_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "initializer_range": 0.3,
}
TOKENS = {"vocab_size": len(VOCABULARY), "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
LANGUAGE = LAYERS | TOKENS | {"num_key_value_heads": 2, "head_dim": WIDTH // 2}


def tokenizer(**config):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(VOCABULARY, unk_token="<unk>"))
    pattern = tokenizers.Regex(r"\w+|[^\w ]")
    words.pre_tokenizer = tokenizers.pre_tokenizers.Split(pattern, "removed", invert=True)
    words.post_processor = tokenizers.processors.TemplateProcessing(
        single="$A </s>", special_tokens=[("</s>", VOCABULARY["</s>"])]
    )
    words.add_special_tokens(SPECIAL_TOKENS)
    roles = {"pad_token": "<pad>", "bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, chat_template=CHAT, **roles | config
    )


def model(name, **config):
    model_class = getattr(transformers, name)
    return model_class(model_class.config_class(**config))


def image_processor(name, **config):
    """The form that needs no torchvision, in the versions of transformers that have two."""
    return (getattr(transformers, f"{name}Pil", None) or getattr(transformers, name))(**config)


def qwen_processor(name="Qwen2VLProcessor"):
    class StillsProcessor(getattr(transformers, name)):
        """Has no video processor, which would need torchvision."""

        def __init__(self, image_processor, tokenizer):
            self.video_processor = None
            self.image_token, self.video_token = "<|image_pad|>", "<|video_pad|>"
            self.vision_start_token, self.vision_end_token = "<|vision_start|>", "<|vision_end|>"
            self.image_token_id = VOCABULARY[self.image_token]
            self.video_token_id = VOCABULARY[self.video_token]
            transformers.ProcessorMixin.__init__(
                self, image_processor, tokenizer, chat_template=CHAT
            )

    size = {"shortest_edge": 28**2, "longest_edge": 56**2}
    return StillsProcessor(image_processor("Qwen2VLImageProcessor", size=size), tokenizer())


def language_model(name, **config):
    return Part(model, name=name, **LANGUAGE | config)


TOKENIZER = Part(tokenizer, model_max_length=8)
LONG_TOKENIZER = Part(tokenizer)
T5 = Part(
    model,
    name="T5EncoderModel",
    d_model=WIDTH,
    d_kv=4,
    d_ff=16,
    num_layers=1,
    num_heads=2,
    **TOKENS,
)
UMT5 = T5(name="UMT5EncoderModel")
CLIP = Part(model, name="CLIPTextModel", projection_dim=WIDTH, **LAYERS | TOKENS)
PROJECTED_CLIP = CLIP(name="CLIPTextModelWithProjection")
CLIP_VISION = Part(
    model,
    name="CLIPVisionModelWithProjection",
    projection_dim=WIDTH,
    image_size=8,
    patch_size=4,
    **LAYERS,
)
CLIP_PROCESSOR = Part(image_processor, name="CLIPImageProcessor", size=8, crop_size=8)
GEMMA = language_model("Gemma2Model")
QWEN3 = language_model("Qwen3ForCausalLM")
MULTIMODAL_ROPE = {"rope_scaling": {"rope_type": "default", "mrope_section": [1, 1, 0]}}
QWEN_VL = Part(
    model,
    name="Qwen2_5_VLForConditionalGeneration",
    text_config=LANGUAGE | MULTIMODAL_ROPE,
    vision_config={
        "depth": 1,
        "hidden_size": 8,
        "intermediate_size": 8,
        "num_heads": 2,
        "out_hidden_size": WIDTH,
    },
    vision_start_token_id=VOCABULARY["<|vision_start|>"],
    vision_end_token_id=VOCABULARY["<|vision_end|>"],
    image_token_id=VOCABULARY["<|image_pad|>"],
    video_token_id=VOCABULARY["<|video_pad|>"],
)
QWEN_PROCESSOR = Part(qwen_processor)

QWEN3_VL = QWEN_VL(
    name="Qwen3VLForConditionalGeneration",
    vision_config=QWEN_VL.config["vision_config"]
    | {"patch_size": 14, "num_position_embeddings": 16, "deepstack_visual_indexes": [0]},
)
QWEN3_PROCESSOR = QWEN_PROCESSOR(name="Qwen3VLProcessor")
SIGLIP = Part(model, name="SiglipVisionModel", image_size=8, patch_size=4, **LAYERS)
SIGLIP_PROCESSOR = Part(
    image_processor, name="SiglipImageProcessor", size={"height": 8, "width": 8}
)
T5_GEMMA = Part(
    model,
    name="T5GemmaEncoderModel",
    encoder=LANGUAGE,
    decoder=LANGUAGE,
    is_encoder_decoder=False,
    vocab_size=len(VOCABULARY),
)
