"""The stages, as Dask work over the store. Each imports only from those before it in the flow."""
