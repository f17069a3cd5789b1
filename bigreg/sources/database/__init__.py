"""Tables and queries in DuckDB, SQLite and PostgreSQL."""
