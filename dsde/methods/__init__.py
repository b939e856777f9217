"""The ways of finding objects: a folder for each, named in `dsde.settings.methods`."""
