"""`beam-crack`: where a beam is cracked, and how deep."""
