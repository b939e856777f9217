"""The stages, as Dask graphs over the store."""
