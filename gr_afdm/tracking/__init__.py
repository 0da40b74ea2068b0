"""From targets to tracks: the filter, association, and a track's life."""
