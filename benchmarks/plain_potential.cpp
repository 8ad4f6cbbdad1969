// The hard baseline: the explicit step's network and neighbour lists as a plain potential.
#include "explicit/network_kick.hpp"
#include "neighbours/cache.hpp"
#include "solver/equation.hpp"

namespace {

using namespace sym;

struct Potential {
    Potential(const Weights& weights, NetworkSize size, float unit)
        : network(weights, size, 1, unit), neighbours(network.cutoff()) {
        workspace.use_threads(1);
        now.species = size.species;
    }

    EnergyNetwork<StaticKind> network;
    NeighbourCache neighbours;
    Workspace workspace;
    Configuration now;
    Graph graph;
    Field gradient;
};

}  // namespace

extern "C" SYM_EXPORT void* plain_create(const SymWeight* weights, int32_t count, int32_t species,
                                         int32_t radial, int32_t width, float unit) {
    return new Potential(Weights(weights, count), {species, radial, width}, unit);
}

extern "C" SYM_EXPORT void plain_forces(void* handle, int64_t atoms, const int32_t* kinds,
                                        const double* cell, const double* positions,
                                        double* forces) {
    const FlushSubnormals flush;
    Potential& potential = *static_cast<Potential*>(handle);
    Configuration& now = potential.now;
    now.kinds.assign(kinds, kinds + atoms);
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
