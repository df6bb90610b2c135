"""Vector files, output files and named data sets."""

from hashing.io.atomic import atomic_write, check_output
from hashing.io.errors import ColumnsLeftOutWarning, FormatError

__all__ = ["ColumnsLeftOutWarning", "FormatError", "atomic_write", "check_output"]
