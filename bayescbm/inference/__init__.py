"""From a model and data to a Fit: graphs, sampling, diagnostics and storage."""
