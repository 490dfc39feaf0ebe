"""Outcomes as studies have them: missing, censored, several at once, or counted.

An outcome that is seen in part is replaced by a Y* that has Y's mean given (A, Z, X). The scores are linear in Y, so
they and the inference take Y* as they would take Y.
"""
