"""`fwax.fit`: a model, fitted to each data set of a stack."""
