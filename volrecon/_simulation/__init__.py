"""Analytic phantoms and their exact projections."""
