"""The largest problems accepted. Beyond them input is refused before any long work."""

from pofd_jax.errors import InputError

MAX_PIXELS = 1_000_000_000  # in one map
MAX_NODES = 100
MAX_BANDS = 3  # in one fit: memory grows about a hundredfold with each
MAX_CHAINS = 65_536
MAX_ZONES = 256  # in one fit, over all its maps
MAX_TRANSFORM = 65_536  # points in one FFT of the forward model


def require_at_most(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} is more than the limit of {limit:,}: {remedy}.")
