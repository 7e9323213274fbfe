"""Counts, beams and the forward model: arrays in, arrays out."""
