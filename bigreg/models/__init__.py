"""The models, one to a folder."""
