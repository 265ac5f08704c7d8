/* What the model's macros need. With BOUNDED, F goes on as a parabola outside LOWEST to HIGHEST. */
#define whole_power(base, exponent) (sizeof(REAL) == 4 ? (REAL)__builtin_powif(base, exponent) : (REAL)__builtin_powi(base, exponent))
enum { PAIR_FORCE, PAIR_DENSITY, PAIR_DRAG, PAIR_COUPLING, PAIR_TERMS };
#define SLOPE_OF_FORCE(u, s) CURVATURE(WITHIN(u), s)
#if BOUNDED
#define WITHIN(u) ((u) < LOWEST ? LOWEST : (u) > HIGHEST ? HIGHEST : (u))
#define BEYOND(u, term) ((u) == WITHIN(u) ? 0 : ((u) - WITHIN(u)) * (term))
#define WHOLE_FORCE(u, s) (FORCE(WITHIN(u), s) + BEYOND(u, SLOPE_OF_FORCE(u, s)))
#define WHOLE_DENSITY(u, s) (DENSITY(WITHIN(u), s) + BEYOND(u, (FORCE(WITHIN(u), s) + WHOLE_FORCE(u, s)) / 2))
#else
#define WITHIN(u) (u)
#define WHOLE_FORCE(u, s) FORCE(u, s)
#define WHOLE_DENSITY(u, s) DENSITY(u, s)
#endif

/* A particle has no stored energy of its own, and takes no part in the grains' mean of it. That mean counts by the
   grains' share of the node, which goes by the particle's value p alone, so a uniform stored energy moves nothing. */
#define IS_PARTICLE(density) isnan(density)
#define GRAINS_SHARE(p) ((1 - (p)) * (1 - (p)) / ((p) * (p) + (1 - (p)) * (1 - (p))))
/* Added to the grains' Σ η² for each unit of the particle's, so that the mean exists deep inside a particle too. */
#define LEAST_SQUARES ((REAL)1e-3)

/* In a grain's mean mobility, each other grain has this much weight at least, so that the mean exists where none has
   a tail. The plain mobility has a far smaller weight, and so counts only for a grain that is alone. */
#define LEAST_WEIGHT ((REAL)1e-20)
#define PLAIN_WEIGHT ((REAL)1e-36)
