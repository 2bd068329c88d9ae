"""What the built site adds to the pages."""

import re

from mkdocs.structure.pages import Page

from jmf_jax.apps.cli.main import build_parser


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.name == "commands":
        for name, parser in build_parser()._actions[-1].choices.items():  # noqa: SLF001
            markdown += f"\n## jmf {name}\n\n```text\n{parser.format_help()}```\n"
    # MkDocs does not know the file names that follow a code block's language.
    return re.sub(r"^```(\w+) (\S+)$", r"`\2`\n\n```\1", markdown, flags=re.MULTILINE)
