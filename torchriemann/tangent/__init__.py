"""Derivatives of a cost on a tangent space."""

__all__: list[str] = []
