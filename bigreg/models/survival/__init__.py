"""Times to an event, and other censored responses: `br.cox` and `br.censored`."""
