"""Cutting a range into slices."""


def ceil_div(total: int, size: int) -> int:
    """How many parts of `size` it takes to hold `total`."""
    return (total + size - 1) // size


def spans(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def even_spans(length: int, parts: int) -> list[slice]:
    """At most `parts` consecutive slices of about equal size that cover `range(length)`."""
    return spans(length, ceil_div(length, max(1, parts)))
