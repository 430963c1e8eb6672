"""Where things run: the sweep driver, Ray and its three actors, and MLflow."""
