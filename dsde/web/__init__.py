"""The pages: the review application and the report."""
