"""The scikit-learn faces of the engine. Each is imported on its own, as some bring whole packages."""
