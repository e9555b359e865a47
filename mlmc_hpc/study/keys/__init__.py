"""The sections of a study file that describe its model."""
