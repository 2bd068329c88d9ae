"""Sizes above which we refuse at once rather than run out of memory. See docs/data.md."""

from jmf_jax._utils.errors import InputError

# Far above any real use, and low enough that the refusal comes before the allocation.
MODES = 256
DIMENSION = 4096
COVARIANCE_DIMENSION = 64  # Of the filters that take a gradient through their covariances.
FITTED_IMM_DIMENSION = 512
FILE_BYTES = 2**30
MARKUP_BYTES = 2**28  # Of XML or JSON. Parsed, it takes some ten times as much memory.
# A real log compresses some 5 to 30 times. Any file may unpack to ANY_GZIP_BYTES.
GZIP_RATIO, ANY_GZIP_BYTES = 150, 2**23
MODEL_FILE_BYTES = 2**26
PARQUET_BYTES = 2**31  # Unpacked.
WORKBOOK_CELLS = 2**25  # In the rectangles that its sheets span.
VALUES = 2**30
DETECTIONS = 2**12  # In one scan.
SLOTS = 2**11
WEIGHTS = 2**28


def check(what: str, size: int, limit: int, fix: str) -> None:
    if size > limit:
        raise InputError(f"Too large: {what} is {size:,} and the limit is {limit:,}. {fix}")
