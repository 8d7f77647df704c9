"""The one way to write an output: claim it, build beside it, verify, swap, record what is ours."""
