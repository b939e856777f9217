"""The paper's method, exactly: a density table of luma, and its sub-image extraction."""
