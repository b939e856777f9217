"""Questions about a site's stored results, by camera and date. None takes a lock or changes a result."""
