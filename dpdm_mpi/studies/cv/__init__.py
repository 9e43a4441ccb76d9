"""Cross-validation over a path of penalties; see docs/cross-validation.md."""
