// The hard baseline: the step's own kernel and neighbour lists, with the velocity terms left out.
#include "energy.hpp"
#include "neighbours/cache.hpp"
#include "solver/equation.hpp"

namespace {

using namespace sym;

// `StaticEnvironment` of plain_potential.py: four scalars, three vectors and the harmonics.
struct StaticFunctions {
    static constexpr bool USES_VELOCITIES = false;
    static constexpr Size VECTORS = 4, SECOND = 13, THIRD = 19;

    static std::vector<Group> layout(Size width) {
        const Size eighth = width / 8;
        return {{1, 4, 3 * eighth}, {3, 3, 3 * eighth}, {6, 1, 3 * eighth / 2}, {7, 1, eighth}};
    }

    SYM_INLINE static void forward(const PairInputs& pair, Vec* values) {
        const Vec3 direction = pair.direction, force = pair.force;
        const Vec pull = dot(direction, force);
        values[0] = splat(1);
        values[1] = pull;
        values[2] = pull * pull;
        values[3] = dot(force, force);
        store(values + VECTORS, 3, direction);
        store(values + VECTORS + 1, 3, force);
        store(values + VECTORS + 2, 3, pull * direction);
        second_harmonics(direction, values + SECOND);
        third_harmonics(direction, values + THIRD);
    }

    SYM_INLINE static PairInputs backward(const PairInputs& pair, const Vec* by) {
        const Vec3 &direction = pair.direction, &force = pair.force;
        const auto vector = [by](Size kind) { return load(by + VECTORS + kind, 3); };
        const Vec pull = dot(direction, force);
        const Vec by_pull = by[1] + 2.0F * pull * by[2] + dot(vector(2), direction);
        return {vector(0) + pull * vector(2) + by_pull * force +
                    second_harmonics_backward(direction, by + SECOND) +
                    third_harmonics_backward(direction, by + THIRD),
                vector(1) + (2.0F * by[3]) * force + by_pull * direction, Vec3{}};
    }
};

struct StaticKind {
    using Functions = StaticFunctions;
    static constexpr bool PATH = false, MESSAGES = false;
};

struct Potential {
    Potential(const Weights& weights, NetworkSize size, float unit)
        : network(weights, size, 1, unit), neighbours(network.cutoff()) {
        workspace.use_threads(1);
    }

    EnergyNetwork<StaticKind> network;
    NeighbourCache neighbours;
    Workspace workspace;
    Configuration now;
    Graph graph;
    Field gradient;
};

}  // namespace

extern "C" SYM_EXPORT void* plain_create(const SymWeight* weights, int32_t count, int32_t radial,
                                         int32_t width, float unit) {
    return new Potential(Weights(weights, count), {1, radial, width}, unit);
}

extern "C" SYM_EXPORT void plain_forces(void* handle, int64_t atoms, const double* cell,
                                        const double* positions, double* forces) {
    const FlushSubnormals flush;
    Potential& potential = *static_cast<Potential*>(handle);
    Configuration& now = potential.now;
    now.species = 1;
    now.kinds.resize(atoms);
    now.positions.resize(atoms);
    now.cell = {row(cell, 0), row(cell, 1), row(cell, 2)};
    for (Size atom = 0; atom < atoms; ++atom) {
        now.positions[atom] = row(positions, atom);
    }
    potential.neighbours.fill(potential.graph, now, potential.network.cutoff(),
                              potential.workspace.threads());
    potential.network.derivatives(potential.graph, Field(), false, potential.workspace,
                                  potential.gradient);
    for (Size atom = 0; atom < atoms; ++atom) {
        set_row(forces, atom, -widened(potential.gradient(atom, BY_POSITION)));
    }
}
