"""Private: losses that resist outliers, as repeated weighted fits by any solver."""
