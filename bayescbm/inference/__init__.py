"""From a model and data to a Fit: graphs, sampling, diagnostics and storage."""

# Its import inspects every loaded module, and so is far quicker before PyMC's than after.
import arviz_base  # noqa: F401
