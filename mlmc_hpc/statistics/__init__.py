"""Mergeable statistics of named samples."""
