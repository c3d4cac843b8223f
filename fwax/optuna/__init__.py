"""fwax's default algorithm as a sampler for Optuna's studies. It needs the `optuna` extra."""

try:
    from fwax.optuna._sampler import Sampler
except ModuleNotFoundError as error:
    if error.name != "optuna":
        raise
    raise ModuleNotFoundError('fwax.optuna needs Optuna: pip install "fwax[optuna]"', name="optuna") from None

__all__ = ["Sampler"]
