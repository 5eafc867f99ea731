"""One module for each `kind` of decision that a study can ask for."""
