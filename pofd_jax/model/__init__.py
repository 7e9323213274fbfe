"""What is fitted: a population, its placement on the sky, instrument effects, and priors."""
