"""A round loss of thickness in a free plate, from natural frequencies and guided waves."""
