"""The compiled time loop that all reduced models share, and the small systems that it steps."""
