"""Models in which a measured signal wears toward a threshold."""
