"""Number counts from confusion-limited maps, by differentiable P(D) analysis.

Importing the package switches JAX to float64 for the whole process: P(D) spans more decades than
float32 can hold.
"""

import jax

jax.config.update("jax_enable_x64", True)
