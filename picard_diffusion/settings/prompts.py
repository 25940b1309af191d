"""The files that `--prompts` takes."""

from pathlib import Path

from ..notes import note
from .model import MAX_PROMPT
from .text import read_text


def read_prompts(path: Path, skip_comments: bool = False) -> list[str]:
    """One prompt a line. Blank lines are skipped."""
    lines = read_text(path).split("\n")
    prompts = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
    comments = {number for number, prompt in prompts.items() if prompt.startswith("#")}
    if skip_comments:
        prompts = {number: prompt for number, prompt in prompts.items() if number not in comments}
    elif comments:
        note(
            f"{path}, line {min(comments)}: lines that start with # are drawn as prompts too. "
            "Pass --skip-comments to skip them."
        )
    for number, prompt in prompts.items():
        if len(prompt) > MAX_PROMPT:
            raise ValueError(f"{path}, line {number}: the limit is {MAX_PROMPT} characters.")
    if not prompts:
        raise ValueError(f"{path} holds no prompt. Write one on each line.")
    return list(prompts.values())
