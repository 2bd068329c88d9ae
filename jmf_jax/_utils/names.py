"""Match names as people type them."""

import re
import unicodedata


def fold(name: str) -> str:
    """Names match whatever their case, and whether words are joined by spaces, - or _."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().strip("#% \t\"'")
    return re.sub(r"[\s_-]+", "", plain)
