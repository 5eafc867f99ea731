"""Study files: data, model, priors and costs in one TOML file."""
