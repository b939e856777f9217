"""The estimators and workspaces as labelled xarray objects."""
