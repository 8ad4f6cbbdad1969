// A built-in model at work: its networks, fed with neighbours and the solver's iterates.
#pragma once

#include <limits>

#include "../bound_system.hpp"
#include "networks.hpp"
#include "preconditioner.hpp"

namespace sym {

// A model, with the system of the step that it is taking. Its memory is kept from step to step.
class Model {
public:
    Model(const SymArchitecture& architecture, const Weights& weights)
        : networks_(architecture, weights),
          bound_(architecture,
                 std::max(networks_.action->cutoff(), networks_.predictor.basis.cutoff)) {}

    void bind(const SymSystem& system, const SymSettings& settings) {
        bound_.bind(system, settings);
        atoms_ = system.atoms;
        velocities_.resize(atoms_);
        graph_is_placed_ = false;
    }

    [[nodiscard]] Threads& threads() const { return bound_.threads(); }

    // The direct model's (Δq, Δp), and the predictor's alone. This also makes the springs.
    std::array<Phase, 2> guess() {
        bound_.for_each_atom([&](Size atom) {
            velocities_(atom) = narrowed(bound_.step_over_mass(atom) * bound_.momenta[atom]);
        });
        const auto free_flight = [&](Size atom) {
            return 0.5 * bound_.step_over_mass(atom) * bound_.momenta[atom];
        };
        has_springs_ = bound_.place(near_, networks_.predictor.basis.cutoff, free_flight);
        if (!has_springs_) {
            return {not_finite(), not_finite()};
        }
        networks_.predictor.forward(near_, velocities_, bound_.mobility, bound_.workspace,
                                    predicted_, springs_);
        if (!place_graph(
                [&](Size atom) { return widened(0.5F * predicted_(atom, DISPLACEMENTS)); })) {
            return {not_finite(), not_finite()};
        }
        bound_.for_each_atom(
            [&](Size atom) { velocities_(atom) += 0.5F * predicted_(atom, VELOCITIES); });
        networks_.corrector->forward(graph_, velocities_, bound_.workspace, residual_);
        for (const Size part : {DISPLACEMENTS, VELOCITIES}) {
            const Float4 net = narrowed(mean(residual_, part));
            bound_.for_each_atom([&](Size atom) {
                residual_(atom, part) =
                    2.0F * bound_.mobility(atom) * (residual_(atom, part) - net);
            });
        }
        newton();
        bound_.for_each_atom([&](Size atom) {
            update_(atom, DISPLACEMENTS) += predicted_(atom, DISPLACEMENTS);
            update_(atom, VELOCITIES) += predicted_(atom, VELOCITIES);
        });
        Phase change = phase(update_);
        bound_.remove_net_force(change.data());
        return {std::move(change), phase(predicted_)};
    }

    // (∂S³/∂p̄, −∂S³/∂q̄) at (q, p) + shift. A `stress` that is not null gets −∂S³/∂ε over h.
    Phase increments(const Phase& shift, double* stress) {
        if (!place_graph([&](Size atom) { return row(shift.data(), atom); })) {
            return not_finite();
        }
        const auto momentum = [&](Size atom) {
            return bound_.momenta[atom] + row(shift.data(), atoms_ + atom);
        };
        bound_.for_each_atom([&](Size atom) {
            velocities_(atom) = narrowed(bound_.step_over_mass(atom) * momentum(atom));
        });
        networks_.action->derivatives(graph_, velocities_, stress != nullptr, bound_.workspace,
                                      gradient_);
        // Both sums vanish by symmetry; this removes what rounding in float32 leaves of them.
        const Double4 net_position = mean(gradient_, BY_POSITION),
                      net_velocity = mean(gradient_, BY_VELOCITY);
        Phase change(atoms_, threads());
        bound_.for_each_atom([&](Size atom) {
            const Double4 by_velocity = widened(gradient_(atom, BY_VELOCITY)) - net_velocity;
            set_row(change.data(), atom,
                    bound_.step_over_mass(atom) * (momentum(atom) + bound_.step * by_velocity));
            set_row(change.data(), atoms_ + atom,
                    bound_.step * (net_position - widened(gradient_(atom, BY_POSITION))));
        });
        if (stress != nullptr) {
            sum_stress(momentum, stress);
        }
        return change;
    }

    // An estimate of Newton's update for a residual. It follows `guess`.
    Phase precondition(const Phase& residual) {
        if (!has_springs_) {
            return not_finite();
        }
        residual_.resize(atoms_, 2);
        bound_.for_each_atom([&](Size atom) {
            residual_(atom, DISPLACEMENTS) = narrowed(row(residual.data(), atom));
            residual_(atom, VELOCITIES) =
                narrowed(bound_.step_over_mass(atom) * row(residual.data(), atoms_ + atom));
        });
        newton();
        return phase(update_);
    }

    // Adds the gap, and the closest distances at the last midpoint, to the solver's result.
    void finish(const SymSettings& settings, SymResult& result) {
        const auto squares = [&](Size atom) {
            const Double4 kick = row(result.change, atoms_ + atom);
            const Double4 miss =
                (row(result.guess, atoms_ + atom) - kick) * freedom(bound_.system, atom);
            return Double4{dot(miss, miss), dot(kick, kick)} / bound_.system.masses[atom];
        };
        const Double4 own = bound_.threads().sum(atoms_, squares);
        const auto [miss, size, coordinates] =
            bound_.domain().sum(std::array{own[0], own[1], 3.0 * double(atoms_)});
        const double scale = std::max(size, SMALLEST_SQUARE * settings.energy * coordinates);
        result.gap = std::sqrt(miss / scale);
        if (result.gaps != nullptr) {
            const double each = 3 * scale / coordinates;
            bound_.for_each_atom(
                [&](Size atom) { result.gaps[atom] = std::sqrt(squares(atom)[0] / each); });
        }
        result.strangeness = 0;
        bound_.inspect(graph_, graph_is_placed_, networks_.action->cutoff(), result);
    }

private:
    // As in monitor/novelty.py: atoms at rest have no Δp for the gap to be a share of.
    static constexpr double SMALLEST_SQUARE = 1e-4;

    [[nodiscard]] Phase not_finite() const {
        Phase nothing(atoms_, threads());
        nothing.fill([](Size) { return std::numeric_limits<double>::quiet_NaN(); });
        return nothing;
    }

    template <class Displacement> bool place_graph(const Displacement& displacement) {
        return graph_is_placed_ = bound_.place(graph_, networks_.action->cutoff(), displacement);
    }

    void newton() {
        sym::precondition(near_, springs_, networks_.predictor.durations, bound_.mobility,
                          residual_, update_, bound_.workspace);
    }

    [[nodiscard]] Double4 mean(const Field& field, Size record) const {
        return bound_.mean([&](Size atom) { return widened(field(atom, record)); });
    }

    [[nodiscard]] Phase phase(const Field& state) const {
        Phase change(atoms_, threads());
        bound_.for_each_atom([&](Size atom) {
            set_row(change.data(), atom, widened(state(atom, DISPLACEMENTS)));
            set_row(change.data(), atoms_ + atom,
                    widened(state(atom, VELOCITIES)) / bound_.step_over_mass(atom));
        });
        return change;
    }

    // Σ p̄⊗p̄/m, and −∂U/∂ε under q → (1 + ε)q, p → (1 + ε)⁻ᵀp.
    template <class Momentum> void sum_stress(const Momentum& momentum, double* stress) const {
        Cell sum{};
        for (Size axis = 0; axis < 3; ++axis) {
            sum[axis] = bound_.threads().sum(atoms_, [&](Size atom) {
                const Double4 p = momentum(atom), velocity = widened(velocities_(atom));
                return (p[axis] / bound_.system.masses[atom]) * p +
                       double(gradient_(atom, BY_VELOCITY)[axis]) * velocity -
                       widened(bound_.workspace.virials(atom, axis));
            });
        }
        for (Size n = 0; n < 9; ++n) {
            stress[n] = 0.5 * (sum[n / 3][n % 3] + sum[n % 3][n / 3]);
        }
    }

    Networks networks_;
    BoundSystem bound_;

    Size atoms_ = 0;
    Graph near_, graph_;
    bool has_springs_ = false, graph_is_placed_ = false;
    Springs springs_;
    Field velocities_, predicted_, gradient_, residual_, update_;
};

}  // namespace sym
