"""Pictures of cases and results. They are Matplotlib figures, made without pyplot or a screen."""
