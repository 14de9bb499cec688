"""Function space + kernel -> rows or products, with one subpackage for each source."""
