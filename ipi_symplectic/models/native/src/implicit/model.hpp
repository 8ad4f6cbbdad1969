// A built-in model at work: its networks, fed with neighbours and the solver's iterates.
#pragma once

#include <limits>
#include <stdexcept>

#include "../neighbours/cache.hpp"
#include "../solver/equation.hpp"
#include "networks.hpp"
#include "preconditioner.hpp"

namespace sym {

// A model, with the system of the step that it is taking. Its memory is kept from step to step.
class Model {
public:
    Model(const SymArchitecture& architecture, const Weights& weights)
        : networks_(architecture, weights),
          numbers_(architecture.numbers, architecture.numbers + architecture.species),
          neighbours_(std::max(networks_.action->cutoff(), networks_.predictor.basis.cutoff)) {}

    void bind(const SymSystem& system, const SymSettings& settings) {
        system_ = system;
        atoms_ = system.atoms;
        step_ = settings.timestep;
        workspace_.use_threads(std::max(settings.threads, 1));
        now_.species = Size(numbers_.size());
        now_.kinds.resize(atoms_);
        now_.positions.resize(atoms_);
        momenta_.resize(atoms_);
        mobility_.resize(atoms_);
        velocities_.resize(atoms_);
        for (Size axis = 0; axis < 3; ++axis) {
            now_.cell[axis] = on_grid(row(system.cell, axis));
        }
        for (Size atom = 0; atom < atoms_; ++atom) {
            const auto kind = std::find(numbers_.begin(), numbers_.end(), system.numbers[atom]);
            if (kind == numbers_.end()) {
                throw std::invalid_argument("the model does not know an element of the system");
            }
            now_.kinds[atom] = int32_t(kind - numbers_.begin());
            momenta_[atom] = row(system.momenta, atom) * freedom(system, atom);
            mobility_(atom) = narrowed(step_ * step_over_mass(atom) * freedom(system, atom));
        }
        graph_is_placed_ = false;
    }

    // The direct model's (Δq, Δp), and the predictor's alone. This also makes the springs.
    std::array<Phase, 2> guess() {
        for (Size atom = 0; atom < atoms_; ++atom) {
            velocities_(atom) = narrowed(step_over_mass(atom) * momenta_[atom]);
        }
        const auto free_flight = [&](Size atom) {
            return 0.5 * step_over_mass(atom) * momenta_[atom];
        };
        has_springs_ = place(near_, networks_.predictor.basis.cutoff, free_flight);
        if (!has_springs_) {
            return {not_finite(), not_finite()};
        }
        networks_.predictor.forward(near_, velocities_, mobility_, workspace_, predicted_,
                                    springs_);
        if (!place_graph(
                [&](Size atom) { return widened(0.5F * predicted_(atom, DISPLACEMENTS)); })) {
            return {not_finite(), not_finite()};
        }
        for (Size atom = 0; atom < atoms_; ++atom) {
            velocities_(atom) += 0.5F * predicted_(atom, VELOCITIES);
        }
        networks_.corrector->forward(graph_, velocities_, workspace_, residual_);
        for (const Size part : {DISPLACEMENTS, VELOCITIES}) {
            const Float4 net = narrowed(mean(residual_, part));
            for (Size atom = 0; atom < atoms_; ++atom) {
                residual_(atom, part) = 2.0F * mobility_(atom) * (residual_(atom, part) - net);
            }
        }
        newton();
        for (Size atom = 0; atom < atoms_; ++atom) {
            update_(atom, DISPLACEMENTS) += predicted_(atom, DISPLACEMENTS);
            update_(atom, VELOCITIES) += predicted_(atom, VELOCITIES);
        }
        return {without_net_force(phase(update_)), phase(predicted_)};
    }

    // (∂S³/∂p̄, −∂S³/∂q̄) at (q, p) + shift. A `stress` that is not null gets −∂S³/∂ε over h.
    Phase increments(const Phase& shift, double* stress) {
        if (!place_graph([&](Size atom) { return row(shift.data(), atom); })) {
            return not_finite();
        }
        const auto momentum = [&](Size atom) {
            return momenta_[atom] + row(shift.data(), atoms_ + atom);
        };
        for (Size atom = 0; atom < atoms_; ++atom) {
            velocities_(atom) = narrowed(step_over_mass(atom) * momentum(atom));
        }
        networks_.action->derivatives(graph_, velocities_, stress != nullptr, workspace_,
                                      gradient_);
        // Both sums vanish by symmetry; this removes what rounding in float32 leaves of them.
        const Double4 net_position = mean(gradient_, BY_POSITION),
                      net_velocity = mean(gradient_, BY_VELOCITY);
        Phase change(6 * atoms_);
        for (Size atom = 0; atom < atoms_; ++atom) {
            const Double4 by_velocity = widened(gradient_(atom, BY_VELOCITY)) - net_velocity;
            set_row(change.data(), atom,
                    step_over_mass(atom) * (momentum(atom) + step_ * by_velocity));
            set_row(change.data(), atoms_ + atom,
                    step_ * (net_position - widened(gradient_(atom, BY_POSITION))));
        }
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
        for (Size atom = 0; atom < atoms_; ++atom) {
            residual_(atom, DISPLACEMENTS) = narrowed(row(residual.data(), atom));
            residual_(atom, VELOCITIES) =
                narrowed(step_over_mass(atom) * row(residual.data(), atoms_ + atom));
        }
        newton();
        return phase(update_);
    }

    // Fills (species, species) with the shortest distances in Å at the last midpoint.
    void closest(double* distances) {
        if (!graph_is_placed_ && !place_graph([](Size) { return Double4{}; })) {
            graph_.tiles.clear();
        }
        graph_.closest(now_.species, distances);
    }

private:
    // h/m, which turns a momentum into a velocity u in Å.
    [[nodiscard]] double step_over_mass(Size atom) const { return step_ / system_.masses[atom]; }

    [[nodiscard]] Phase not_finite() const {
        Phase nothing(6 * atoms_, std::numeric_limits<double>::quiet_NaN());
        return nothing;
    }

    // Finds the pairs once each atom is moved by `displacement(atom)`. A NaN must reach the solver,
    // which reports it, and not the neighbour search: then this returns false.
    template <class Displacement>
    bool place(Graph& graph, float radius, const Displacement& displacement) {
        bool usable = true;
        for (Size atom = 0; atom < atoms_; ++atom) {
            now_.positions[atom] = on_grid(row(system_.positions, atom) + displacement(atom));
            usable =
                usable && dot(now_.positions[atom], now_.positions[atom]) < FURTHEST * FURTHEST;
        }
        if (usable) {
            neighbours_.fill(graph, now_, radius, workspace_.threads());
        }
        return usable;
    }

    template <class Displacement> bool place_graph(const Displacement& displacement) {
        return graph_is_placed_ = place(graph_, networks_.action->cutoff(), displacement);
    }

    void newton() {
        sym::precondition(near_, springs_, networks_.predictor.durations, mobility_, residual_,
                          update_, workspace_.threads());
    }

    [[nodiscard]] Double4 mean(const Field& field, Size record) const {
        Double4 sum{};
        for (Size atom = 0; atom < atoms_; ++atom) {
            sum += widened(field(atom, record));
        }
        return sum / double(atoms_);
    }

    [[nodiscard]] Phase phase(const Field& state) const {
        Phase change(6 * atoms_);
        for (Size atom = 0; atom < atoms_; ++atom) {
            set_row(change.data(), atom, widened(state(atom, DISPLACEMENTS)));
            set_row(change.data(), atoms_ + atom,
                    widened(state(atom, VELOCITIES)) / step_over_mass(atom));
        }
        return change;
    }

    // Makes the centre of mass fly freely to float64's precision, as it does under S³.
    [[nodiscard]] Phase without_net_force(Phase change) const {
        if (system_.free != nullptr) {
            return change;
        }
        double total = 0;
        Double4 excess_move{}, net_kick{};
        for (Size atom = 0; atom < atoms_; ++atom) {
            total += system_.masses[atom];
            excess_move += system_.masses[atom] * row(change.data(), atom) - step_ * momenta_[atom];
            net_kick += row(change.data(), atoms_ + atom);
        }
        excess_move /= total;
        net_kick /= total;
        for (Size atom = 0; atom < atoms_; ++atom) {
            set_row(change.data(), atom, row(change.data(), atom) - excess_move);
            set_row(change.data(), atoms_ + atom,
                    row(change.data(), atoms_ + atom) - system_.masses[atom] * net_kick);
        }
        return change;
    }

    // Σ p̄⊗p̄/m, and −∂U/∂ε under q → (1 + ε)q, p → (1 + ε)⁻ᵀp.
    template <class Momentum> void sum_stress(const Momentum& momentum, double* stress) const {
        Cell sum{};
        for (Size atom = 0; atom < atoms_; ++atom) {
            const Double4 p = momentum(atom), velocity = widened(velocities_(atom));
            for (Size axis = 0; axis < 3; ++axis) {
                sum[axis] += (p[axis] / system_.masses[atom]) * p +
                             double(gradient_(atom, BY_VELOCITY)[axis]) * velocity -
                             widened(workspace_.virials(atom, axis));
            }
        }
        for (Size n = 0; n < 9; ++n) {
            stress[n] = 0.5 * (sum[n / 3][n % 3] + sum[n % 3][n / 3]);
        }
    }

    Networks networks_;
    std::vector<int64_t> numbers_;
    NeighbourCache neighbours_;
    Workspace workspace_;

    SymSystem system_{};
    Size atoms_ = 0;
    double step_ = 0;
    Configuration now_;
    std::vector<Double4> momenta_;  // none in a fixed coordinate
    Graph near_, graph_;
    bool has_springs_ = false, graph_is_placed_ = false;
    Springs springs_;
    Field mobility_, velocities_, predicted_, gradient_, residual_, update_;
};

}  // namespace sym
