"""The saddle problem: min over p >= 0 of b.p + max_k (mean of (r - p.a)+ over S_k, + bonus_k)."""
