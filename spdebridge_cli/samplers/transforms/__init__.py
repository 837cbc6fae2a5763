"""Changes of variables that make the posterior more like N(0, I). Each wraps an engine, and all go together."""
