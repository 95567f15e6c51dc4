"""Results as people read them: summaries, tables, pages and notebooks."""
