"""Lives that follow from the latent paths of several signals."""
