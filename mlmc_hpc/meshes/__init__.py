"""Meshes of simplices, refined uniformly and shared among the ranks of a group."""
