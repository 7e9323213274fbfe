"""Results, and their files."""
