"""Search over packed binary codes."""

from hashing.search.export import export_codes, import_codes
from hashing.search.hamming.nearest import hamming_radius_search, hamming_search
from hashing.search.hamming.pairs import hamming_groups, hamming_pairs
from hashing.search.packing import pack_bits, unpack_bits

__all__ = [
    "export_codes",
    "hamming_groups",
    "hamming_pairs",
    "hamming_radius_search",
    "hamming_search",
    "import_codes",
    "pack_bits",
    "unpack_bits",
]
