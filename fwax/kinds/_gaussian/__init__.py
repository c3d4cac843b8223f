"""The Gaussian kind: `kind` joins the normal distribution of `cma` with the chances of `options`."""
