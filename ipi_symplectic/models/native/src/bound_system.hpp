// The system whose step a model is taking, with the neighbours and the threads for it.
#pragma once

#include <stdexcept>

#include "neighbours/cache.hpp"
#include "solver/equation.hpp"
#include "workspace.hpp"

namespace sym {

// Its memory is kept from step to step.
class BoundSystem {
public:
    BoundSystem(const SymArchitecture& architecture, double cutoff)
        : numbers_(architecture.numbers, architecture.numbers + architecture.species),
          neighbours_(cutoff) {}

    void bind(const SymSystem& given, const SymSettings& settings) {
        system = given;
        atoms = system.atoms;
        step = settings.timestep;
        workspace.use_threads(std::max(settings.threads, 1));
        workspace.domain = Domain(system.domain);
        now_.species = species();
        now_.ghosts = domain().ghosts();
        now_.kinds.resize(atoms + now_.ghosts);
        now_.positions.resize(atoms + now_.ghosts);
        momenta.resize(atoms);
        mobility.resize(atoms);
        for (Size axis = 0; axis < 3; ++axis) {
            now_.cell[axis] = on_grid(row(system.cell, axis));
        }
        for (Size atom = 0; atom < now_.atoms(); ++atom) {
            const auto kind = std::find(numbers_.begin(), numbers_.end(), system.numbers[atom]);
            if (kind == numbers_.end()) {
                throw std::invalid_argument("the model does not know an element of the system");
            }
            now_.kinds[atom] = int32_t(kind - numbers_.begin());
        }
        for (Size atom = 0; atom < atoms; ++atom) {
            momenta[atom] = row(system.momenta, atom) * freedom(system, atom);
            mobility(atom) = narrowed(step * step_over_mass(atom) * freedom(system, atom));
        }
    }

    [[nodiscard]] Size species() const { return Size(numbers_.size()); }

    [[nodiscard]] const Domain& domain() const { return workspace.domain; }

    // h/m, which turns a momentum into a velocity u in Å.
    [[nodiscard]] double step_over_mass(Size atom) const { return step / system.masses[atom]; }

    // The mean of `value(atom)`, a vector, over the whole system.
    template <class Value> [[nodiscard]] Double4 mean(const Value& value) const {
        Double4 sum{};
        for (Size atom = 0; atom < atoms; ++atom) {
            sum += value(atom);
        }
        sum[3] = double(atoms);
        sum = domain().sum(sum);
        return Double4{sum[0], sum[1], sum[2], 0} / sum[3];
    }

    // Finds the pairs once each atom is moved by `displacement(atom)`. It returns false if there is
    // a NaN, which must not reach the neighbour search, or if the ghosts could lack a neighbour.
    template <class Displacement>
    bool place(Graph& graph, float radius, const Displacement& displacement) {
        std::vector<Double4>& positions = now_.positions;
        double squared_move = 0;
        for (Size atom = 0; atom < atoms; ++atom) {
            const Double4 move = displacement(atom), place = row(system.positions, atom) + move;
            const bool usable = dot(place, place) < FURTHEST * FURTHEST;
            squared_move = usable ? std::max(squared_move, dot(move, move)) : HUGE_VAL;
            positions[atom] = move;
        }
        const double furthest = std::sqrt(domain().largest(squared_move));
        if (!std::isfinite(furthest) || !domain().has_ghosts_within(radius + (2 * furthest))) {
            return false;
        }
        domain().to_ghosts(positions.data(), 1, 1);
        for (Size atom = 0; atom < now_.atoms(); ++atom) {
            positions[atom] = on_grid(row(system.positions, atom) + positions[atom]);
        }
        neighbours_.fill(graph, now_, radius, workspace.threads());
        return true;
    }

    // Fills the closest distances in a graph, if they are due. Without pairs, it takes those at the
    // start of the step. A NaN has spread to all atoms by now, so it is laid to one that flies
    // through its neighbours, or else to one of the closest pair.
    void inspect(Graph& graph, bool has_pairs, float radius, SymResult& result) {
        if (result.wants_closest == 0 && result.status == SYM_SOLVED) {
            return;
        }
        if (!has_pairs && !place(graph, radius, [](Size) { return Double4{}; })) {
            graph.tiles.clear();
        }
        const Size nearest = graph.closest(species(), result.closest, domain());
        if (result.status == SYM_NOT_FINITE) {
            Worst flight;
            for (Size atom = 0; atom < atoms; ++atom) {
                flight.consider(step_over_mass(atom) * length(momenta[atom]), atom);
            }
            flight = domain().worst(flight);
            result.atom = flight.value > 0.5 * radius ? flight.atom : nearest;
        }
    }

    // Makes the centre of mass fly freely to float64's precision. `change` is (2, atoms, 3).
    void remove_net_force(double* change) const {
        if (system.free != nullptr) {
            return;
        }
        double total = 0;
        Double4 excess_move{}, net_kick{};
        for (Size atom = 0; atom < atoms; ++atom) {
            total += system.masses[atom];
            excess_move += system.masses[atom] * row(change, atom) - step * momenta[atom];
            net_kick += row(change, atoms + atom);
        }
        const auto sums = domain().sum(std::array{excess_move, net_kick, Double4{total}});
        excess_move = sums[0] / sums[2][0];
        net_kick = sums[1] / sums[2][0];
        for (Size atom = 0; atom < atoms; ++atom) {
            set_row(change, atom, row(change, atom) - excess_move);
            set_row(change, atoms + atom,
                    row(change, atoms + atom) - system.masses[atom] * net_kick);
        }
    }

    SymSystem system{};
    Size atoms = 0;
    double step = 0;
    std::vector<Double4> momenta;  // none in a fixed coordinate
    Field mobility;                // h²/m in Å²/eV; zero for a fixed coordinate
    Workspace workspace;

private:
    std::vector<int64_t> numbers_;
    NeighbourCache neighbours_;
    Configuration now_;
};

}  // namespace sym
