"""Tables → text, HTML and plots."""
