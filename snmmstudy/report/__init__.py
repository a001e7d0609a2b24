"""Tables, figures and pages, built from what a run stored."""
