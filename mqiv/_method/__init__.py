"""The paper: nuisances, stabilising, scores and standard errors."""
