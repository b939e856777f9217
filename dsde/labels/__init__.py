"""Every label format, read and written."""
