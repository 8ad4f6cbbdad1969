// Newton's update for the midpoint equation, from the springs of the predictor.
//
// The inverse Jacobian of that equation is (1 + M)/2, where M is the Jacobian of the step itself.
// So no linear system has to be solved: the residual just takes the predictor's linearised step.
#pragma once

#include "predictor.hpp"

namespace sym {

// Maps a residual to an update; both are states. A spring pulls with along·(r̂·Δx)·r̂ + across·Δx.
inline void precondition(const Graph& graph, const Springs& springs, const Durations& durations,
                         const Field& mobility, const Field& residual, Field& update,
                         const Workspace& workspace) {
    update = residual;
    drift_and_kick(graph, durations, mobility, update, workspace,
                   [&](Size number, Size stage, Size /*thread*/) {
                       const Tile& tile = graph.tiles[number];
                       const Spring* spring = springs[number].data() + (stage * tile.slots.size());
                       const Vec3 own = update.read(tile.atoms, DISPLACEMENTS);
                       Vec3 force{};
                       for (const Slot& slot : tile.slots) {
                           const Vec3 stretch = update.read(slot.index, DISPLACEMENTS) - own;
                           force += (spring->along * dot(spring->direction, stretch)) *
                                        spring->direction +
                                    spring->across * stretch;
                           ++spring;
                       }
                       return force;
                   });
    for (Size atom = 0; atom < graph.atoms; ++atom) {
        for (const Size part : {DISPLACEMENTS, VELOCITIES}) {
            update(atom, part) = 0.5F * (residual(atom, part) + update(atom, part));
        }
    }
}

}  // namespace sym
