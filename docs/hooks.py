"""MkDocs does not know the file names that follow a code block's language."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"^```(\w+) (\S+)$", r"`\2`\n\n```\1", markdown, flags=re.MULTILINE)
