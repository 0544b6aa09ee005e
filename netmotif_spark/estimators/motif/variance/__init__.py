"""The variance of the paper's estimators, over the pairs of users whose exposures are dependent."""
