"""Figures printed in Liu, Park, Richardson and Tchetgen Tchetgen, "The Multiplicative Quasi-Instrumental Variable
Model", to show beside ours."""

# Table 1, estimator IF1, by (exclusion holds, N): bias, empirical standard error, coverage.
ATT = {
    (False, 600): (0.024, 0.342, 0.947),
    (False, 1200): (0.022, 0.240, 0.944),
    (False, 2400): (0.019, 0.141, 0.951),
    (False, 3600): (0.013, 0.122, 0.948),
    (False, 7200): (0.007, 0.081, 0.954),
    (True, 600): (-0.060, 0.293, 0.938),
    (True, 1200): (-0.049, 0.181, 0.952),
    (True, 2400): (-0.045, 0.125, 0.946),
    (True, 3600): (-0.045, 0.108, 0.944),
    (True, 7200): (-0.038, 0.070, 0.945),
}

# Table 2: all mothers, then (A, Z) = (0, 0), (0, 1), (1, 0), (1, 1).
DESCRIPTION = {
    "Mothers": ("209,133", "72,048", "67,663", "31,194", "38,228"),
    "Weekly hours": ("16.87 (18.37)", "18.48 (18.46)", "18.59 (18.44)", "13.47 (17.85)", "13.53 (17.65)"),
    "Year of birth": ("48.02 (2.81)", "48.21 (2.83)", "48.28 (2.88)", "47.57 (2.65)", "47.59 (2.67)"),
    "Black": ("6.8%", "6.3%", "6.4%", "8.0%", "7.3%"),
    "Hispanic": ("2.4%", "2.0%", "1.9%", "3.4%", "3.3%"),
    "Other": ("3.4%", "3.3%", "3.2%", "3.6%", "3.4%"),
    "White": ("87.4%", "88.4%", "88.5%", "85.0%", "86.0%"),
}

# Table 3: the estimate and its 95% interval.
FERTILITY = {
    "att": (-5.285, -8.486, -2.084),
    "wald": (-2.573, -5.055, -0.090),
    "single_arm": (-3.500, -5.540, -1.460),
    "direct_effect": (0.134, -0.082, 0.349),
}
