"""Settings, errors and the frozen types that pass between layers."""
