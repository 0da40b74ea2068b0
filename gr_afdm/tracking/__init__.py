"""From targets to tracks: the survey, detections, a body's filter, and a track's score."""
