"""Darcy flow on any mesh of simplices, with P1 or mixed elements, and particle paths."""
