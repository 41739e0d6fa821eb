"""The mechanics of a free plate with a round defect: its natural frequencies and its guided waves."""
