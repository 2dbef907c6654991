"""Beats and the onset, peak and offset of their waves."""
