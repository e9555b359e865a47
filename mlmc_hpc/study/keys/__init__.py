"""The sections of a study file that describe Darcy flow."""
