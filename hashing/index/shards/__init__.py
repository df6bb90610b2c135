"""One index in a folder, whose segments Dask's workers write and search."""
