"""Users' text and paths, TOML configs, and files that appear whole or not at all."""
