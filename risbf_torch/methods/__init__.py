"""The algorithms. Each is a `Method` on a scaled batch, and knows nothing of chunks, statuses or warnings."""
