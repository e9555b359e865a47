"""Matérn fields as solutions of (1 − Δ)^β g = η W, with β = ν/2 + d/4 and white noise W.

Distances are in units of length / √(2ν) along each axis, and η² = σ² (4π)^(d/2) Γ(2β) / Γ(ν).
"""
