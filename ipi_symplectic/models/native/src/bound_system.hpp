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
        now_.species = species();
        now_.kinds.resize(atoms);
        now_.positions.resize(atoms);
        momenta.resize(atoms);
        mobility.resize(atoms);
        for (Size axis = 0; axis < 3; ++axis) {
            now_.cell[axis] = on_grid(row(system.cell, axis));
        }
        for (Size atom = 0; atom < atoms; ++atom) {
            const auto kind = std::find(numbers_.begin(), numbers_.end(), system.numbers[atom]);
            if (kind == numbers_.end()) {
                throw std::invalid_argument("the model does not know an element of the system");
            }
            now_.kinds[atom] = int32_t(kind - numbers_.begin());
            momenta[atom] = row(system.momenta, atom) * freedom(system, atom);
            mobility(atom) = narrowed(step * step_over_mass(atom) * freedom(system, atom));
        }
    }

    [[nodiscard]] Size species() const { return Size(numbers_.size()); }

    // h/m, which turns a momentum into a velocity u in Å.
    [[nodiscard]] double step_over_mass(Size atom) const { return step / system.masses[atom]; }

    // Finds the pairs once each atom is moved by `displacement(atom)`. A NaN must not reach the
    // neighbour search: then this returns false.
    template <class Displacement>
    bool place(Graph& graph, float radius, const Displacement& displacement) {
        bool usable = true;
        for (Size atom = 0; atom < atoms; ++atom) {
            now_.positions[atom] = on_grid(row(system.positions, atom) + displacement(atom));
            usable &= dot(now_.positions[atom], now_.positions[atom]) < FURTHEST * FURTHEST;
        }
        if (usable) {
            neighbours_.fill(graph, now_, radius, workspace.threads());
        }
        return usable;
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
        excess_move /= total;
        net_kick /= total;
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
