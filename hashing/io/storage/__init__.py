"""Keeping the package's own files safe on disk.

- `atomic` has atomic writes, and temporary storage for large matrices.
- `locks` lets writers take turns.
- `archive` is the .npz container of saved models, indexes and checkpoints.
- `folder` keeps an index as a folder of such archives, which changes by atomic commits.
"""
