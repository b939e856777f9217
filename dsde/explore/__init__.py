"""The estimators and workspaces as lazy xarray objects."""
