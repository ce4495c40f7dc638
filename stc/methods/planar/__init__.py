"""The paper's method: filter bank, faces, priors, Eqs. 1-12 and their solver."""
