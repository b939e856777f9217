"""The review application: a local web server over a workspace or a whole site."""
