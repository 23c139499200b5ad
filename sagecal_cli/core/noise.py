"""How a residual compares with the noise."""

#: Below this ratio of rms, the residual is noise as far as its estimate can tell.
NOISE_LIKE = 1.2


def unexplained_share(data: float, residual: float, noise: float) -> float:
    """Return the share of the power above the noise that is still in the residual."""
    return min(max((residual - noise) / (data - noise), 0.0), 1.0) if data > noise else 0.0
