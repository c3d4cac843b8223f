"""One call of `minimize` or `pareto`, in which fwax calls the objective."""
