"""The experiment spec: its keys, its limits and its loading."""
