"""Running a function at W + abᵀ without making that array."""
