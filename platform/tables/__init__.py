"""Tables as people type and save them: covariates, manifests and codebooks."""
