"""From a TOML file or Python keywords to a validated job."""
