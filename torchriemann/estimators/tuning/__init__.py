"""Chooses the ridge of CCA and LDA by cross-validation. ``search.py`` has the steps of a fit."""
