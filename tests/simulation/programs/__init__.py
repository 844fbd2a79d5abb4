"""Users' programs: their plans, how a seed draws one, and the code that carries a plan out."""
