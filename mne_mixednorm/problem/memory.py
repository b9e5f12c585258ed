"""Refuse a problem that is too large, before anything is allocated."""

import os

VARIABLE = "MNE_MIXEDNORM_MEMORY_GB"
_DEFAULT_GB = 8.0


def check_memory(n_values: float, what: str, remedy: str) -> None:
    """Refuse work that needs more doubles than the limit allows."""
    setting = os.environ.get(VARIABLE, _DEFAULT_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"{VARIABLE} must be a number, got {setting!r}.") from None
    needed = 8e-9 * n_values
    if needed > limit:
        raise ValueError(
            f"{what} would need about {needed:.3g} GB of memory, and the limit is "
            f"{limit:g} GB. {remedy}, or raise the environment variable {VARIABLE}."
        )
