// The true potential, if the input has one. It serves the output, and moves nothing.
#pragma once

#include <utility>

#include "angle.h"
#include "bond.h"
#include "dihedral.h"
#include "improper.h"
#include "kspace.h"
#include "readers.hpp"

namespace symplectic {

// In a step that calls it, the forces are those of any run of LAMMPS. In any other they are
// infinite, so that a reader whom Readers does not know of cannot take them for true.
class Potential : protected Pointers {
public:
    Potential(LAMMPS* lammps, Fix& fix) : Pointers(lammps), fix_(fix), readers_(lammps) {
        fix.force_reneighbor = 1;
        fix.next_reneighbor = -1;
    }

    // LAMMPS calls the potential as it sets up a run, which ends with this.
    void set_up() {
        readers_.find();
        is_called_ = is_fresh_ = true;
        has_missed_a_search_ = false;
        if (force->pair != nullptr) {
            force->pair->ptail = 0;  // The model's pressure is whole. Each run finds it anew.
        }
    }

    // Decides whether this step calls the potential.
    void plan_the_step() {
        const bool is_wanted = has_potential(*force) && readers_.read_this_step();
        if (is_wanted != std::exchange(is_called_, is_wanted)) {
            tell_the_integrator();
        }
        // Some styles, such as tip4p, renew lists of their own only in the step of a search.
        if (is_called_ && has_missed_a_search_) {
            fix_.next_reneighbor = update->ntimestep;
        }
    }

    void note_a_search() { has_missed_a_search_ = true; }

    // Takes note of its forces before the other fixes add theirs, and drops its virial.
    void set_aside(bool is_setup) {
        has_forces_ = (is_setup || is_called_) && has_potential(*force);
        if (has_forces_ && force->newton != 0) {
            comm->reverse_comm();
        }
        has_missed_a_search_ = has_missed_a_search_ && !has_forces_;
        true_.resize(atom->nlocal);
        for (int i = 0; i < atom->nlocal + atom->nghost; ++i) {
            const bool is_own = i < atom->nlocal;
            if (!is_own || !has_forces_) {
                const bool is_fixed = is_own && (atom->mask[i] & fix_.groupbit) == 0;
                std::fill_n(atom->f[i], 3, is_fixed ? unknown_force(i) : 0);
            }
            if (is_own) {
                std::copy_n(atom->f[i], 3, true_[i].begin());
            }
        }
        drop_virials(force->pair, force->kspace, force->bond, force->angle, force->dihedral,
                     force->improper);
    }

    // Takes note of what the other fixes have added since `set_aside`.
    void collect() {
        added_.resize(true_.size());
        for (int i = 0; i < std::min(atom->nlocal, int(true_.size())); ++i) {
            for (size_t axis = 0; axis < 3; ++axis) {
                added_[i][axis] = atom->f[i][axis] - true_[i][axis];
                atom->f[i][axis] = has_forces_ ? atom->f[i][axis] : unknown_force(i);
            }
        }
    }

    // All ranks must call it once the output of a step, or of the setup, is written.
    void close(bigint step) {
        if (std::exchange(is_fresh_, false)) {
            collect();
        }
        readers_.check_what_was_read(step);
    }

    // The other fixes' force on an atom of the group.
    [[nodiscard]] Triple added(size_t index) const {
        return index < added_.size() ? added_[index] : Triple{};
    }

private:
    // The integrator reads the two flags as it starts, so it is started again. A later run finds
    // them as they were.
    void tell_the_integrator() const {
        int no_pair = 0, no_kspace = 0;
        int& pair = force->pair != nullptr ? force->pair->compute_flag : no_pair;
        int& kspace = force->kspace != nullptr ? force->kspace->compute_flag : no_kspace;
        const int pair_was = std::exchange(pair, is_called_ ? pair : 0);
        const int kspace_was = std::exchange(kspace, is_called_ ? kspace : 0);
        const bigint clock = update->atimestep;
        update->init();
        update->atimestep = clock;
        pair = pair_was;
        kspace = kspace_was;
    }

    template <class... Terms> static void drop_virials(Terms*... terms) {
        ((terms != nullptr ? void(std::fill_n(terms->virial, 6, 0.0)) : void()), ...);
    }

    Fix& fix_;
    Readers readers_;
    std::vector<Triple> true_, added_;
    bool is_called_ = true, has_forces_ = false, has_missed_a_search_ = false;
    bool is_fresh_ = false;  // whether the forces are still those of the setup
};

}  // namespace symplectic
