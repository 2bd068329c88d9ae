"""Parse XML from outside: in any encoding, and with no entities."""

import contextlib
import io
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError

_DECLARED = re.compile(rb"""<\?xml[^>]*?encoding=["']([\w-]+)""")


def local_name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def parse_xml(path: Path, raw: bytes) -> Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    limits.check(f"{path}, in bytes,", len(raw), limits.MARKUP_BYTES, "Split the file.")
    try:
        raw = raw.lstrip(b" \t\r\n")
        # Expat cannot read Shift_JIS or other multi-byte encodings, so Python decodes them.
        declared = _DECLARED.match(raw)
        encoding = declared[1].decode().lower().replace("shift_jis", "cp932") if declared else "utf"
        source = (
            io.BytesIO(raw) if encoding.startswith("utf") else io.StringIO(raw.decode(encoding))
        )
        events = iterparse(source, ["start-ns"])
        for _, (prefix, uri) in events:
            with contextlib.suppress(ValueError):  # ElementTree keeps ns0, ns1 and so on to itself.
                ElementTree.register_namespace(prefix, uri)
    except DefusedXmlException as error:
        raise InputError(
            f"{path} declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from error
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(
            f"{path} is not valid XML ({error}). If it was cut off, close its open tags."
        ) from error
    return events.root
