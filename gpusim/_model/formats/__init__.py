"""Model files: TOML, SBML and BioNetGen."""
