"""Coverage, bias and steadiness on designs with fixed effects, confounding or a thin arm."""
