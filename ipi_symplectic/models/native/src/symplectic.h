/* The whole step of a built-in model. This header is the library's only interface.
 *
 * Units are those of the package: Å, eV, u, √(eV·u), and Å·√(u/eV) for times. Arrays are in row
 * order. A model may be used by one thread at a time; it starts its own threads for a step.
 * A NULL pointer is the error SYM_FAILED, unless its comment allows it.
 */
#ifndef SYMPLECTIC_H
#define SYMPLECTIC_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define SYM_EXPORT __attribute__((visibility("default")))

/* Changes whenever anything in this header does. */
#define SYM_INTERFACE_VERSION 7

/* What a call returns. A solve that fails is no error: see SymResult.status. */
enum SymError {
    SYM_OK = 0,
    SYM_BAD_WEIGHTS = 1, /* a weight is missing or has the wrong size */
    SYM_TOO_DENSE = 2,   /* no matter has this many neighbours; the cell must be wrong */
    SYM_NO_MEMORY = 3,
    SYM_FAILED = 4,    /* anything else */
    SYM_UNSUITABLE = 5 /* the time step, an element or a mass is not the model's */
};

/* The bits of sym_processor(). */
enum SymInstructions { SYM_AVX2 = 1, SYM_AVX512 = 2 };

enum SymSolver { SYM_PRECONDITIONED = 0, SYM_ANDERSON = 1, SYM_FIXED_POINT = 2 };

enum SymStatus {
    SYM_SOLVED = 0,
    SYM_NOT_CONVERGED = 1,
    SYM_NOT_FINITE = 2,
    SYM_UNTRUSTED = 3 /* an explicit model cannot vouch for its step */
};

enum SymKind { SYM_IMPLICIT = 0, SYM_EXPLICIT = 1 };

/* One entry of the networks' state, under the name that it has in torch. */
struct SymWeight {
    const char* name;
    const float* values;
    int64_t size;
};

struct SymArchitecture {
    const int32_t* numbers; /* the atomic number of each species */
    const double* masses;   /* of each species, as in training */
    double timestep;        /* as in training */
    int32_t species;
    int32_t radial;
    int32_t width;
    int32_t layers;
    int32_t gradient_corrector; /* 0 for the gated one */
    int32_t kind;               /* a SymKind; an explicit model has no layers and no corrector */
};

enum SymReduction { SYM_SUM = 0, SYM_LARGEST = 1, SYM_LEAST = 2 };

/* No exchange moves more doubles than this for one atom. */
#define SYM_WIDEST_EXCHANGE 36

/* One part of a system that several processes share. A part may own no atom. Its ghosts are copies
 * of the atoms and periodic images around its own, and follow those in `numbers`, in `positions`
 * and in the rows of an exchange. Its `cell` is all zeros.
 *
 * All parts call sym_step together, with the same settings and wishes, and get the same status. The
 * stress that each gets is its own share. An error is one part's alone, and leaves the others
 * waiting in an exchange, so the caller must end them.
 */
struct SymDomain {
    int64_t ghosts;
    /* In Å, the same in all parts: every atom within it of an own atom is own or a ghost. */
    double shell;
    /* The step raises it to the shell that it needed. If that is above `shell` and the step has
     * failed, take it again with more ghosts. */
    double wanted_shell;
    void* context; /* the first argument of the three functions; it may be NULL */
    /* Copy the first `bytes` of each own row to its ghosts. Rows are `stride` bytes apart. */
    void (*forward)(void* context, void* rows, int64_t stride, int64_t bytes);
    /* Add each ghost's row of `width` doubles to its atom's. The ghosts' rows may change. */
    void (*reverse)(void* context, double* rows, int64_t width);
    /* Combine each value over the parts by a SymReduction, to the same bits in all of them. */
    void (*reduce)(void* context, double* values, int64_t count, int32_t how);
};

/* The six flights around an explicit step's kicks, and the first half of a step without kicks. */
#define SYM_RING_FLIGHTS 7

/* A ring polymer, which needs an explicit model and a whole system. The system's arrays hold all
 * atoms of one bead after the other, and only atoms of one bead are neighbours. */
struct SymRing {
    int64_t beads;
    /* (SYM_RING_FLIGHTS, 2, 2, beads, beads): each acts on the beads' q and timestep·p/m. */
    const double* flights;
};

struct SymSystem {
    int64_t atoms;
    const int64_t* numbers;     /* (atoms), all known to the models */
    const double* masses;       /* (atoms) */
    const double* cell;         /* (3, 3), lattice vectors in rows; zeros for an open direction */
    const double* positions;    /* (atoms, 3) */
    const double* momenta;      /* (atoms, 3) */
    const uint8_t* free;        /* (atoms, 3), 0 for a fixed coordinate; NULL if all are free */
    struct SymDomain* domain;   /* NULL for a whole system */
    const struct SymRing* ring; /* NULL for classical atoms */
};

struct SymSettings {
    double timestep;
    double energy; /* a residual of 1 is a momentum of √(m·energy) in every degree of freedom */
    double tolerance;
    double mixing; /* 0 for the solver's default */
    int64_t max_iterations;
    int64_t iterations; /* a fixed number of evaluations, or -1 to stop at the tolerance */
    int32_t solver;     /* a SymSolver */
    int32_t history;    /* 0 for the solver's default */
    int32_t threads;    /* the result does not depend on it */
};

/* The caller provides the arrays. */
struct SymResult {
    double* change;  /* (2, atoms, 3): Δq, then Δp */
    double* guess;   /* (2, atoms, 3): the direct model's estimate of them */
    double* stress;  /* (3, 3), −∂S³/∂ε over the time step in eV; NULL if it is not wanted */
    double* closest; /* (species, species), the shortest distances; filled if the solve fails */
    double* gaps;    /* (atoms), each atom's own `gap`; NULL if they are not wanted */
    int32_t wants_closest; /* 1 to have them filled after a solved step too */
    double residual;
    int64_t evaluations;
    int32_t status; /* a SymStatus */
    /* An explicit model's is the atoms' mean distance from the training data. An implicit model's
     * is the distance of its guess of Δp from the solution, as a share of the mass-weighted Δp. */
    double gap;
    double strangeness; /* the largest of any atom, or 0 if implicit; above 1 is SYM_UNTRUSTED */
    /* That atom, or the likeliest cause of another failure; -1 in a part that does not own it. */
    int64_t atom;
};

/* An atom reaches this many points of a mesh along each axis. */
#define SYM_SPLINE_ORDER 6

/* A periodic mesh. An atom at r reaches the points from floor(to_mesh·r − origin) upwards. */
struct SymMesh {
    int64_t shape[3];
    double to_mesh[9]; /* (3, 3) in 1/Å */
    double origin[3];
    int32_t threads; /* the result does not depend on it */
    /* Above 1, the positions, values and forces hold so many copies, which share the charges. */
    int32_t beads;
};

struct SymModel;

SYM_EXPORT int32_t sym_interface_version(void);

/* The number of floats in this build's vectors. */
SYM_EXPORT int32_t sym_lanes(void);

/* The SymInstructions that this processor and its operating system support. */
SYM_EXPORT int32_t sym_processor(void);

/* The cause of the calling thread's last error. */
SYM_EXPORT const char* sym_last_error(void);

/* Copy the weights into a new model. Returns a SymError. A weight `charges` is refused, since
 * sym_step lacks their Coulomb kicks. */
SYM_EXPORT int32_t sym_create(const struct SymArchitecture* architecture,
                              const struct SymWeight* weights, int32_t count,
                              struct SymModel** model);

/* NULL is allowed. */
SYM_EXPORT void sym_destroy(struct SymModel* model);

/* Guess with `direct` and solve with `action`, which may be the same model. An explicit model
 * must be both. Returns a SymError. */
SYM_EXPORT int32_t sym_step(struct SymModel* action, struct SymModel* direct,
                            const struct SymSystem* system, const struct SymSettings* settings,
                            struct SymResult* result);

/* Add the charges of some atoms to the `values` on a mesh. Returns a SymError. */
SYM_EXPORT int32_t sym_spread(const struct SymMesh* mesh, int64_t atoms, const double* positions,
                              const double* charges, double* values);

/* Set the `forces`, (atoms, 3), of a potential whose `values` are on a mesh. Returns a SymError. */
SYM_EXPORT int32_t sym_gather(const struct SymMesh* mesh, int64_t atoms, const double* positions,
                              const double* charges, const double* values, double* forces);

#ifdef __cplusplus
}
#endif

#endif
