"""Several bands at once: the joint histograms of each field, and their model."""
