"""Response surfaces."""
