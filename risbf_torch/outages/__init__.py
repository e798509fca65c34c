"""The law of a user's SINR when its channel is only an estimate. `docs/algorithms.md` derives it."""
