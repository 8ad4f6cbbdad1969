// The system whose step a model is taking, with the neighbours and the threads for it.
#pragma once

#include <stdexcept>

#include "neighbours/cache.hpp"
#include "solver/equation.hpp"
#include "workspace.hpp"

namespace sym {

struct Unsuitable : std::invalid_argument {
    using std::invalid_argument::invalid_argument;
};

// Its memory is kept from step to step.
class BoundSystem {
public:
    BoundSystem(const SymArchitecture& architecture, double cutoff)
        : numbers_(architecture.numbers, architecture.numbers + architecture.species),
          masses_(architecture.masses, architecture.masses + architecture.species),
          trained_step_(architecture.timestep),
          neighbours_(cutoff) {}

    void bind(const SymSystem& given, const SymSettings& settings) {
        system = given;
        atoms = system.atoms;
        step = settings.timestep;
        if (!is_near(step, trained_step_)) {
            throw Unsuitable("the model was trained for another time step");
        }
        workspace.use_threads(std::max(settings.threads, 1));
        workspace.domain = Domain(system.domain);
        now_.species = species();
        now_.ghosts = domain().ghosts();
        now_.beads = beads();
        now_.kinds.resize(atoms + now_.ghosts);
        now_.positions.resize(atoms + now_.ghosts);
        momenta.resize(atoms);
        mobility.resize(atoms);
        for (Size axis = 0; axis < 3; ++axis) {
            now_.cell[axis] = on_grid(row(system.cell, axis));
        }
        threads().for_each_cheap(now_.atoms(), [&](Size atom) {
            const auto kind = std::find(numbers_.begin(), numbers_.end(), system.numbers[atom]);
            if (kind == numbers_.end()) {
                throw Unsuitable("the model does not know an element of the system");
            }
            now_.kinds[atom] = int32_t(kind - numbers_.begin());
            if (atom < atoms && !is_near(system.masses[atom], masses_[now_.kinds[atom]])) {
                throw Unsuitable("the model was trained with another mass for an element");
            }
        });
        for_each_atom([&](Size atom) {
            momenta[atom] = row(system.momenta, atom) * freedom(system, atom);
            mobility(atom) = narrowed(step * step_over_mass(atom) * freedom(system, atom));
        });
    }

    [[nodiscard]] Size species() const { return Size(numbers_.size()); }

    [[nodiscard]] Size beads() const { return system.ring == nullptr ? 1 : system.ring->beads; }

    [[nodiscard]] const Domain& domain() const { return workspace.domain; }

    [[nodiscard]] Threads& threads() const { return workspace.threads(); }

    // Calls `work(atom)` for each own atom, on all threads.
    template <class Work> void for_each_atom(const Work& work) const {
        threads().for_each_cheap(atoms, work);
    }

    // h/m, which turns a momentum into a velocity u in Å.
    [[nodiscard]] double step_over_mass(Size atom) const { return step / system.masses[atom]; }

    // The mean of `value(atom)`, a vector, over the whole system.
    template <class Value> [[nodiscard]] Double4 mean(const Value& value) const {
        Double4 sum = threads().sum(atoms, value);
        sum[3] = double(atoms);
        sum = domain().sum(sum);
        return Double4{sum[0], sum[1], sum[2], 0} / sum[3];
    }

    // Finds the pairs once each atom is moved by `displacement(atom)`. It returns false if there is
    // a NaN, which must not reach the neighbour search, or if the ghosts could lack a neighbour.
    template <class Displacement>
    bool place(Graph& graph, float radius, const Displacement& displacement) {
        std::vector<Double4>& positions = now_.positions;
        const double squared_move = threads().largest(atoms, [&](Size atom) {
            const Double4 move = displacement(atom), place = row(system.positions, atom) + move;
            positions[atom] = move;
            return dot(place, place) < FURTHEST * FURTHEST ? dot(move, move) : HUGE_VAL;
        });
        const double furthest = std::sqrt(domain().largest(squared_move));
        if (!std::isfinite(furthest) || !domain().has_ghosts_within(radius + (2 * furthest))) {
            return false;
        }
        domain().to_ghosts(positions.data(), 1, 1);
        threads().for_each_cheap(now_.atoms(), [&](Size atom) {
            positions[atom] = on_grid(row(system.positions, atom) + positions[atom]);
        });
        neighbours_.fill(graph, now_, radius, threads());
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
        const auto mass = [&](Size atom) { return Double4{system.masses[atom]}; };
        const auto excess = [&](Size atom) {
            return system.masses[atom] * row(change, atom) - step * momenta[atom];
        };
        const auto kick = [&](Size atom) { return row(change, atoms + atom); };
        const auto sums = domain().sum(std::array{
            threads().sum(atoms, excess), threads().sum(atoms, kick), threads().sum(atoms, mass)});
        const Double4 excess_move = sums[0] / sums[2][0], net_kick = sums[1] / sums[2][0];
        for_each_atom([&](Size atom) {
            set_row(change, atom, row(change, atom) - excess_move);
            set_row(change, atoms + atom,
                    row(change, atoms + atom) - system.masses[atom] * net_kick);
        });
    }

    SymSystem system{};
    Size atoms = 0;
    double step = 0;
    std::vector<Double4> momenta;  // none in a fixed coordinate
    Field mobility;                // h²/m in Å²/eV; zero for a fixed coordinate
    Workspace workspace;

private:
    // Tables of atomic weights differ by less, and isotopes by more.
    static bool is_near(double given, double trained) {
        return std::abs(given - trained) <= 2.5e-3 * trained;
    }

    std::vector<int64_t> numbers_;
    std::vector<double> masses_;
    double trained_step_;
    NeighbourCache neighbours_;
    Configuration now_;
};

}  // namespace sym
