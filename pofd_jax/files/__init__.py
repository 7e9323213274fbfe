"""Readers for the maps, beams and tables that users bring."""
