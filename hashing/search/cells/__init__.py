"""Searching an inverted file (IVF): probing its cells, and the fast scan of their codes."""
