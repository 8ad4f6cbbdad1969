// The explicit step: five evenly spaced pair kicks, of which the middle one adds the network's.
//
//     (drift, pair kick, drift, pair kick, drift) · (pair kick + network kick) · (the mirror image)
//
// The state is a Field of two records in Å: each atom's displacement from the middle of its free
// flight, and its velocity u = h·p/m. A drift over a share t of the step adds t·u to the former,
// and a kick adds t·(h²/m)·F to the latter. A ring polymer keeps its own velocities, and the
// Field's then hold only the kicks since its last flight.
#pragma once

#include <limits>

#include "../bound_system.hpp"
#include "network_kick.hpp"
#include "pair_kicks.hpp"
#include "ring.hpp"

namespace sym {

class ExplicitModel {
public:
    ExplicitModel(const SymArchitecture& architecture, const Weights& weights)
        : most_kinetic_(weights.number("most_kinetic")),
          pairs_(weights / "pairs", architecture.species),
          network_(weights, {architecture.species, architecture.radial, architecture.width}),
          bound_(architecture, std::max(network_.cutoff(), USUAL_RADIUS * pairs_.cutoff)) {}

    void step(const SymSystem& system, const SymSettings& settings, SymResult& result) {
        bound_.bind(system, settings);
        start(result.stress != nullptr);
        const bool finite = compose();
        finish(finite, result);
        bound_.inspect(graph_, result.status != SYM_NOT_FINITE, network_.cutoff(), result);
    }

private:
    static constexpr Size KICKS = 5;
    // The share of the step that a pair kick stands for.
    static constexpr float KICK = 1.0F / KICKS;
    // The step vouches for no atom that is kicked further from the middle of its free flight than
    // this share of the pair forces' cut-off. It might pass through another between two kicks.
    static constexpr float LONGEST_MOVE = 0.25F;
    // The near pairs allow for this many times the longest move so far. That of 100 atoms varies
    // by a seventh from step to step, and finding the pairs again costs a tenth of a step.
    static constexpr float HEADROOM = 1.15F;
    // Neighbour searches expect the near pairs to reach this many times their cut-off. With none of
    // that margin, a hot crystal spent an eighth of its time on new searches.
    static constexpr float USUAL_RADIUS = 1.3F;

    // What the kicks have seen of one atom.
    struct Extremes {
        float squared_move, closeness;
    };

    [[nodiscard]] bool is_ring() const { return bound_.system.ring != nullptr; }

    [[nodiscard]] Double4 half_flight(Size atom) const {
        return is_ring() ? ring_.home(atom)
                         : 0.5 * bound_.step_over_mass(atom) * bound_.momenta[atom];
    }

    void start(bool virial) {
        wants_virial_ = virial;
        displacements_.resize(bound_.atoms);
        velocities_.resize(bound_.atoms);
        extremes_.resize(bound_.atoms);
        virials_.zero(virial ? bound_.atoms : 0, 3);
        if (is_ring()) {
            ring_.start(bound_);
        }
        bound_.for_each_atom([&](Size atom) {
            extremes_[atom] = {};
            displacements_(atom) = -narrowed(half_flight(atom));
            velocities_(atom) = is_ring() ? Float4{} : -2.0F * displacements_(atom);
        });
        usual_move_ = std::exchange(furthest_, 0.0F);
        allowed_move_ = -1;
    }

    // Returns false as soon as the atoms cannot be placed.
    bool compose() {
        for (Size kick = 0; kick < KICKS; ++kick) {
            drift(kick);
            if (!cover_the_moves() || (kick == KICKS / 2 && !kick_with_the_network())) {
                return false;
            }
            kick_with_pairs();
        }
        drift(KICKS);
        return true;
    }

    // Takes the drift that follows this many kicks.
    void drift(Size kicks) {
        const float share = kicks % KICKS == 0 ? KICK / 2 : KICK;
        if (is_ring()) {
            Field* virials = wants_virial_ ? &virials_ : nullptr;
            ring_.drift(bound_, kicks, share, velocities_, displacements_, virials);
            return;
        }
        bound_.for_each_atom([&](Size atom) {
            const Float4 velocity = velocities_(atom);
            displacements_(atom) += share * velocity;
            const double inertia = bound_.system.masses[atom] / (bound_.step * bound_.step);
            for (Size axis = 0; axis < 3 && wants_virial_; ++axis) {
                virials_(atom, axis) += (float(share * inertia) * velocity[axis]) * velocity;
            }
        });
    }

    // Makes sure that the near graph has every pair within the cut-off. Pairs beyond it add exact
    // zeros, so the step does not depend on how far the graph reaches.
    bool cover_the_moves() {
        const float squared = bound_.threads().largest(bound_.atoms, [&](Size atom) {
            const Float4 squares = displacements_(atom) * displacements_(atom);
            float& own = extremes_[atom].squared_move;
            own = std::max(own, squares[0] + squares[1] + squares[2]);
            return own;
        });
        const float longest = LONGEST_MOVE * pairs_.cutoff;
        furthest_ = std::min(std::sqrt(float(bound_.domain().largest(squared))), longest);
        if (furthest_ <= allowed_move_) {
            return true;
        }
        allowed_move_ = std::min(HEADROOM * std::max(furthest_, usual_move_), longest);
        return bound_.place(near_, pairs_.cutoff + (2 * allowed_move_),
                            [&](Size atom) { return half_flight(atom); });
    }

    void kick_with_pairs() {
        displacements_.share(bound_.domain(), 0);
        bound_.workspace.for_each_tile(near_, [&](const Tile& tile, Size /*thread*/) {
            const Push push = wants_virial_ ? pairs_.push<true>(tile, displacements_)
                                            : pairs_.push<false>(tile, displacements_);
            scatter({push.force.x, push.force.y, push.force.z, push.closeness},
                    [&](Size lane, Float4 own) {
                        if (const Size atom = tile.atoms[lane]; atom != NOBODY) {
                            velocities_(atom) += KICK * bound_.mobility(atom) * own;
                            extremes_[atom].closeness = std::max(extremes_[atom].closeness, own[3]);
                        }
                    });
            for (Size axis = 0; axis < 3 && wants_virial_; ++axis) {
                virials_.write(tile.atoms,
                               virials_.read(tile.atoms, axis) + KICK * push.virial[axis], axis);
            }
        });
    }

    bool kick_with_the_network() {
        const auto middle = [&](Size atom) {
            return half_flight(atom) + widened(displacements_(atom));
        };
        if (!bound_.place(graph_, network_.cutoff(), middle)) {
            return false;
        }
        network_.derivatives(graph_, wants_virial_, bound_.workspace, gradient_, distances_);
        bound_.for_each_atom([&](Size atom) {
            velocities_(atom) -= bound_.mobility(atom) * gradient_(atom, BY_POSITION);
            for (Size axis = 0; axis < 3 && wants_virial_; ++axis) {
                virials_(atom, axis) -= bound_.workspace.virials(atom, axis);
            }
        });
        return true;
    }

    // Δq and Δu of an atom.
    [[nodiscard]] std::pair<Double4, Double4> change(Size atom) const {
        if (is_ring()) {
            return ring_.change(bound_, atom);
        }
        const Double4 flight = half_flight(atom), first = 2.0 * widened(narrowed(flight));
        return {flight + widened(displacements_(atom)), widened(velocities_(atom)) - first};
    }

    void finish(bool finite, SymResult& result) {
        const Size atoms = bound_.atoms;
        const double size = bound_.threads().sum(atoms, [&](Size atom) {
            const auto [move, gain] = change(atom);
            const Double4 kick = gain / bound_.step_over_mass(atom);
            set_row(result.change, atom, move);
            set_row(result.change, atoms + atom, kick);
            return dot(move, move) + dot(kick, kick);
        });
        result.evaluations = 1;
        result.residual = 0;
        if (finite && std::isfinite(bound_.domain().sum(size))) {
            bound_.remove_net_force(result.change);
            judge(result);
            sum_stress(result.stress);
        } else {
            std::fill_n(result.change, 6 * atoms, std::numeric_limits<double>::quiet_NaN());
            result.status = SYM_NOT_FINITE;
        }
        bound_.threads().for_each_cheap(
            2 * atoms, [&](Size n) { set_row(result.guess, n, row(result.change, n)); });
    }

    // An atom's strangeness is the largest of four ratios: its distance from the data, its kinetic
    // energy at either end, its move and its pairs' closeness, each over its limit. The last is
    // raised to the eighth power, which keeps ordinary neighbours far below 1. For a bead, it and
    // the first count √beads times less.
    void judge(SymResult& result) const {
        const float of_bead = 1.0F / std::sqrt(float(bound_.beads()));
        const auto strangeness = [&](Size atom) {
            const auto [squared_move, closeness] = extremes_[atom];
            const float fourth = (closeness * closeness) * (closeness * closeness);
            const Double4 first = bound_.momenta[atom],
                          last = first + row(result.change, bound_.atoms + atom);
            const double kinetic = std::max(dot(first, first), dot(last, last)) /
                                   (2 * double(bound_.beads()) * bound_.system.masses[atom]);
            return Worst{std::max({of_bead * distances_(atom)[1], float(kinetic) / most_kinetic_,
                                   std::sqrt(squared_move) / (LONGEST_MOVE * pairs_.cutoff),
                                   of_bead * fourth * fourth}),
                         atom};
        };
        const Worst strangest =
            bound_.domain().worst(bound_.threads().fold(bound_.atoms, Worst{}, strangeness, worse));
        result.strangeness = strangest.value;
        result.atom = strangest.atom;
        result.gap = bound_.mean([&](Size atom) { return widened(distances_(atom)); })[0];
        if (result.gaps != nullptr) {
            bound_.for_each_atom([&](Size atom) { result.gaps[atom] = distances_(atom)[0]; });
        }
        result.status = result.strangeness > 1 ? SYM_UNTRUSTED : SYM_SOLVED;
    }

    // The step's mean of Σ p⊗p/m + W. The step makes its action stationary, so this is the action's
    // derivative by a strain.
    void sum_stress(double* stress) const {
        Cell sum{};
        for (Size axis = 0; axis < 3 && wants_virial_; ++axis) {
            sum[axis] = bound_.threads().sum(
                bound_.atoms, [&](Size atom) { return widened(virials_(atom, axis)); });
        }
        for (Size n = 0; n < 9 && wants_virial_; ++n) {
            stress[n] = 0.5 * (sum[n / 3][n % 3] + sum[n % 3][n / 3]);
        }
    }

    float most_kinetic_;  // in eV; the step vouches for no atom that has more
    PairKicks pairs_;
    KickNetwork network_;
    BoundSystem bound_;
    RingFlights ring_;

    bool wants_virial_ = false;
    // In Å: the longest move in this step and in the last, and that which `near_` allows for.
    float furthest_ = 0, usual_move_ = 0, allowed_move_ = -1;
    Graph near_, graph_;
    std::vector<Extremes> extremes_;
    // A kick writes velocities while other threads read displacements, so they share no cache line.
    Field displacements_, velocities_;
    Field virials_, gradient_, distances_;
};

}  // namespace sym
