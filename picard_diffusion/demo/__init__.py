"""The bundled checkpoint: a small Stable Diffusion model that draws clothes."""

import json
import re
from pathlib import Path

DEMO_MODEL = str(Path(__file__).parent / "fashion")


def vocabulary_hint(prompt: str) -> str | None:
    """The words that the bundled model knows, if the prompt has none of them."""
    known = json.loads(Path(DEMO_MODEL, "words.json").read_text())
    if set(re.findall(r"[\w-]+", prompt.lower())) & {*known["colours"], *known["garments"]}:
        return None
    return (
        f"The bundled model knows no word of {prompt!r}. Try a colour "
        f"({', '.join(known['colours'])}) and a garment ({', '.join(known['garments'])}), "
        "or choose another --model."
    )
