"""Tests of hypotheses, and checks of a fit's assumptions."""
