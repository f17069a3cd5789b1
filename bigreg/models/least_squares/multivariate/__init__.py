"""Tests on several responses at once."""
