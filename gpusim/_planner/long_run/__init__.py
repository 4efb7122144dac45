"""How long a model takes to forget its start, from its own rates and from paths; the bias of a law given survival."""
