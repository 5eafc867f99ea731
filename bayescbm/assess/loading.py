"""Opening a saved fit, of one model or of an ensemble."""

from dataclasses import replace

from bayescbm.inference import storage
from bayescbm.inference.description import Description
from bayescbm.inference.findings import failures
from bayescbm.inference.fit import Fit
from bayescbm.models.families import family
from bayescbm.support.files import PathLike


def load(path: PathLike, model: Description | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path
        The netCDF file.
    model : Custom, optional
        For the fit of a `Custom`, whose functions a file does not hold. It may be left out once
        the same functions have been given to a `Custom`.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is missing, damaged, not a saved fit, or from a newer release.
    """
    fields = storage.read(path, _family)
    if model is not None:
        fields |= {name: fields[name].with_code(model) for name in ("model", "stated")}
    if "members" not in fields:
        return _checked(Fit(**fields))
    from bayescbm.assess.ensemble_fit import EnsembleFit  # which loads kernels

    members = {name: Fit(**own) for name, own in fields.pop("members").items()}
    return EnsembleFit(**fields, members=members)


def _checked(fit: Fit) -> Fit:
    """Make the checks of a fit that was saved before there were any, so that they follow it."""
    if fit.findings is not None:
        return fit
    found = fit._findings
    return replace(fit, findings=found, caveats=(*failures(found), *fit.caveats))


def _family(name: str) -> type[Description]:
    if name != "Ensemble":
        return family(name)
    from bayescbm.assess.ensemble import Ensemble

    return Ensemble
