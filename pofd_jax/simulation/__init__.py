"""Simulated skies. Shares no numerics with the forward model, since each checks the other."""
