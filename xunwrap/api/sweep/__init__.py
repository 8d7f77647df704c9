"""Trying many settings on a sample before the batch."""
