"""Shows tables and findings as text, HTML and plots."""
