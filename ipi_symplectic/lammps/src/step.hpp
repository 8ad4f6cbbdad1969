// One step of the model on the atoms of LAMMPS. Units change here, and nowhere else.
#pragma once

#include "abort.hpp"
#include "coulomb.hpp"
#include "options.hpp"

namespace symplectic {

// Those of the atoms that move, in K, before and after a step.
struct Temperatures {
    double before, after, coordinates;

    // The standard deviation of the temperature of so few coordinates, as a share of it.
    [[nodiscard]] double scatter() const { return std::sqrt(2 / coordinates); }
};

class Step : protected Pointers {
public:
    Step(LAMMPS* lammps, const Fix& fix, const ModelFile& model, const Options& options,
         Ghosts& ghosts)
        : Pointers(lammps),
          closest(model.trained.closest.size()),
          fix_(fix),
          model_(model),
          options_(options),
          ghosts_(ghosts),
          coulomb_(lammps, model) {}

    void ask_for_ghosts() const { ghosts_.ask_for(model_.cutoff + FIRST_MARGIN); }

    [[nodiscard]] bool moves(int index) const { return (atom->mask[index] & fix_.groupbit) != 0; }

    [[nodiscard]] double mass(int index) const {
        return atom->rmass_flag != 0 ? atom->rmass[index] : atom->mass[atom->type[index]];
    }

    // In √(eV·u); zero for an atom outside the group.
    [[nodiscard]] Triple momentum(int index) const {
        const double factor = moves(index) ? mass(index) / velocity_unit() : 0, *v = atom->v[index];
        return {factor * v[0], factor * v[1], factor * v[2]};
    }

    // Fills the result, but moves nothing. If the ghosts fall short, it takes more and starts
    // again.
    void compute(bool with_stress, bool with_closest) {
        for (;;) {
            copy_the_atoms();
            const SymDomain part = model_.charges.empty()
                                       ? attempt(momenta_.data(), with_stress, with_closest)
                                       : attempt_between_kicks(with_stress, with_closest);
            const double wanted = std::min(part.wanted_shell, WIDEST_SHELL * model_.cutoff);
            if (result.status == SYM_SOLVED || !(wanted > part.shell)) {
                return;
            }
            ghosts_.ask_for(wanted + HEADROOM);
            ghosts_.choose_again();
        }
    }

    // All ranks must call it, after `compute`.
    [[nodiscard]] Temperatures temperatures() const {
        Triple sums{};
        const size_t count = 3 * size_t(atom->nlocal);
        for (size_t k = 0; k < count; ++k) {
            if (free_[k] != 0) {
                const double before = momenta_[k], after = before + change_[count + k];
                sums[0] += before * before / masses_[k / 3];
                sums[1] += after * after / masses_[k / 3];
                sums[2] += 1;
            }
        }
        ghosts_.sum(sums);
        const double to_kelvin = 1 / (SYM_KB * std::max(sums[2], 1.0));
        return {to_kelvin * sums[0], to_kelvin * sums[1], sums[2]};
    }

    void move_the_atoms() const {
        const size_t count = atom->nlocal;
        for (int i = 0; i < atom->nlocal; ++i) {
            const double factor = velocity_unit() / mass(i);
            for (size_t axis = 0; axis < 3 && moves(i); ++axis) {
                atom->x[i][axis] += change_[(3 * size_t(i)) + axis];
                atom->v[i][axis] += factor * change_[(3 * (count + i)) + axis];
            }
        }
    }

    // The step's stress is the mean of Σ m·v⊗v + W over its length. LAMMPS adds the present Σ m·v⊗v
    // to a virial, so that is taken off.
    void fill_virial(double* virial) const {
        constexpr std::array<size_t, 6> ROW{0, 1, 2, 0, 0, 1}, COLUMN{0, 1, 2, 1, 2, 2};
        std::array<double, 6> kinetic{};
        for (int i = 0; i < atom->nlocal; ++i) {
            const double *v = atom->v[i], weight = moves(i) ? mass(i) : 0;
            for (size_t k = 0; k < 6; ++k) {
                kinetic[k] += weight * v[ROW[k]] * v[COLUMN[k]];
            }
        }
        for (size_t k = 0; k < 6; ++k) {
            const double stress =
                stress_[(3 * ROW[k]) + COLUMN[k]] * velocity_unit() * velocity_unit();
            virial[k] = force->mvv2e * (stress - kinetic[k]);
        }
    }

    SymResult result{};
    std::vector<double> closest;  // (elements, elements) in Å
    std::vector<double> gaps;     // of the own atoms, filled together with `closest`

private:
    // The shell starts this much wider than the cut-off in Å: twice the 0.5 Å that the fastest atom
    // of hot aluminium goes in half a step.
    static constexpr double FIRST_MARGIN = 1.0;
    // It grows by this much more than a step has asked for, so that it seldom grows again.
    static constexpr double HEADROOM = 0.2;
    // No sound step needs more than this many cut-offs: its atoms would fly through each other.
    static constexpr double WIDEST_SHELL = 2.5;

    // √(eV/u) in the units of LAMMPS.
    [[nodiscard]] double velocity_unit() const { return SYM_FS / force->femtosecond; }

    // The atoms of LAMMPS take the first kick only for as long as their ghosts must show it.
    SymDomain attempt_between_kicks(bool with_stress, bool with_closest) {
        const size_t count = 3 * size_t(atom->nlocal);
        std::vector<double> charges(size_t(atom->nlocal) + 1), start(count);
        for (int i = 0; i < atom->nlocal; ++i) {
            charges[i] = model_.charges[options_.species(i)];
        }
        double* positions = count > 0 ? atom->x[0] : nullptr;
        std::copy_n(positions, count, start.begin());
        OwnAtoms own{masses_.data(), charges.data(), fix_.igroup == 0 ? nullptr : free_.data(),
                     start, momenta_};
        std::array<double, 9> of_kicks{};
        coulomb_.kick(own, true, with_stress ? of_kicks.data() : nullptr);
        std::copy_n(own.positions.begin(), count, positions);
        const SymDomain part = attempt(own.momenta.data(), with_stress, with_closest);
        std::copy_n(start.begin(), count, positions);
        comm->forward_comm();
        if (result.status == SYM_NOT_FINITE) {
            return part;
        }
        for (size_t k = 0; k < count; ++k) {
            own.positions[k] += change_[k];
            own.momenta[k] += change_[count + k];
        }
        coulomb_.kick(own, false, with_stress ? of_kicks.data() : nullptr);
        for (size_t k = 0; k < count; ++k) {
            change_[k] = own.positions[k] - start[k];
            change_[count + k] = own.momenta[k] - momenta_[k];
        }
        for (size_t k = 0; k < 9; ++k) {
            stress_[k] += of_kicks[k];
        }
        return part;
    }

    SymDomain attempt(const double* momenta, bool with_stress, bool with_closest) {
        SymDomain part = ghosts_.part();
        const std::array<double, 9> no_cell{};
        const double* positions = atom->nlocal + atom->nghost > 0 ? atom->x[0] : no_cell.data();
        const SymSystem system{atom->nlocal,
                               numbers_.data(),
                               masses_.data(),
                               no_cell.data(),
                               positions,
                               momenta,
                               fix_.igroup == 0 ? nullptr : free_.data(),
                               &part,
                               nullptr};
        SymSettings settings = options_.solver;
        settings.threads = settings.threads > 0 ? settings.threads : comm->nthreads;
        result = {};
        result.change = change_.data();
        result.guess = guess_.data();
        result.stress = with_stress ? stress_.data() : nullptr;
        result.closest = closest.data();
        result.gaps = with_closest ? gaps.data() : nullptr;
        result.wants_closest = with_closest ? 1 : 0;
        const int32_t code =
            sym_step(model_.handle(), model_.handle(), &system, &settings, &result);
        if (code != SYM_OK) {
            const char* cure = code == SYM_NO_MEMORY
                                   ? "a step takes about 5 kB for each atom, so use more nodes"
                                   : "check the box and the units";
            // The other ranks are waiting in an exchange.
            abort_all_ranks(*error, FLERR,
                            fmt::format("Fix symplectic failed: {}; {}", sym_last_error(), cure));
        }
        return part;
    }

    // Each array has a spare row, so that it exists on a rank without atoms.
    void copy_the_atoms() {
        const size_t rows = size_t(atom->nlocal) + 1;
        numbers_.resize(rows + atom->nghost);
        masses_.resize(rows);
        gaps.resize(rows);
        momenta_.resize(3 * rows);
        free_.resize(3 * rows);
        change_.resize(6 * rows);
        guess_.resize(6 * rows);
        for (int i = 0; i < atom->nlocal + atom->nghost; ++i) {
            numbers_[i] = model_.numbers[options_.species(i)];
        }
        for (int i = 0; i < atom->nlocal; ++i) {
            masses_[i] = mass(i);
            std::copy_n(momentum(i).begin(), 3, &momenta_[3 * size_t(i)]);
            std::fill_n(&free_[3 * size_t(i)], 3, moves(i) ? 1 : 0);
        }
    }

    const Fix& fix_;
    const ModelFile& model_;
    const Options& options_;
    Ghosts& ghosts_;
    CoulombKicks coulomb_;
    std::vector<int64_t> numbers_;
    std::vector<double> masses_, momenta_, change_, guess_;
    std::vector<uint8_t> free_;
    std::array<double, 9> stress_{};
};

}  // namespace symplectic
