"""JSON, YAML and TOML as people save them, and errors that name the line."""
