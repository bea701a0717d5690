"""One small interface to every solver. A solver's oddities stay in its own adapter."""
