"""The power spectra of observed maps: measured, fitted, and compared with a model."""
