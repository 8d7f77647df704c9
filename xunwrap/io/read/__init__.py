"""Reading what processors leave on disk."""
