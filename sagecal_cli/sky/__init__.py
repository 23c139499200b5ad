"""Sources, spectra, directions and clustering."""
