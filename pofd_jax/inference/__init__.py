"""From histograms to a best fit, its errors and a posterior."""
