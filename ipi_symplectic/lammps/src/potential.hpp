// The true potential, if the input has one. It gives energies for the output, and moves nothing.
#pragma once

#include <algorithm>
#include <utility>

#include "angle.h"
#include "atom.h"
#include "bond.h"
#include "dihedral.h"
#include "force.h"
#include "improper.h"
#include "kspace.h"
#include "pair.h"
#include "update.h"

namespace symplectic {

using namespace LAMMPS_NS;

class Potential : protected Pointers {
public:
    explicit Potential(LAMMPS* lammps) : Pointers(lammps) {}

    // Keeps LAMMPS from calling it in every step of this run. The integrator reads the two flags as
    // it starts, so it is started again while they are off. A later run without this fix, or a
    // minimisation, finds them as they were.
    void hold_back() const {
        int absent = 0;
        int& pair = force->pair != nullptr ? force->pair->compute_flag : absent;
        int& kspace = force->kspace != nullptr ? force->kspace->compute_flag : absent;
        const int pair_was = std::exchange(pair, 0), kspace_was = std::exchange(kspace, 0);
        update->init();
        pair = pair_was;
        kspace = kspace_was;
    }

    // Computes what the output of this step wants, and drops all forces and virials so far.
    void compute_for_output(int energy_flags, int virial_flags) const {
        const int per_atom = virial_flags & (VIRIAL_ATOM | VIRIAL_CENTROID);
        compute(force->pair, energy_flags, per_atom);
        compute(force->kspace, energy_flags, per_atom);
        drop_virial(force->pair);
        drop_virial(force->kspace);
        drop_virial(force->bond);
        drop_virial(force->angle);
        drop_virial(force->dihedral);
        drop_virial(force->improper);
        if (const size_t count = size_t(atom->nlocal) + atom->nghost; count > 0) {
            std::fill_n(atom->f[0], 3 * count, 0.0);
        }
    }

private:
    template <class Term> static void compute(Term* term, int energy_flags, int virial_flags) {
        if (term != nullptr && term->compute_flag != 0 &&
            (energy_flags != 0 || virial_flags != 0)) {
            term->compute(energy_flags, virial_flags);
        }
    }

    template <class Term> static void drop_virial(Term* term) {
        if (term != nullptr) {
            std::fill_n(term->virial, 6, 0.0);
        }
    }
};

}  // namespace symplectic
