"""Keeping data safe on disk: archives, atomic writes, locks and temporary files."""
