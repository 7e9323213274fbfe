"""What results hold, as typed plain data. Nothing here computes or draws."""
