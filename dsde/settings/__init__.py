"""Every setting, declared once for the CLI, dsde.toml, the functions and the flows."""
