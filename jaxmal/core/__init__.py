"""What a model is: flows, parameters and their paths, schedules, delays and outcomes."""

import jax

# Time is in decimal years, which float32 resolves only to about an hour.
jax.config.update("jax_enable_x64", True)
