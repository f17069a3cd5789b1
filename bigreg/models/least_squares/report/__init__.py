"""The printed tables and the plain-word findings of a least-squares fit."""
