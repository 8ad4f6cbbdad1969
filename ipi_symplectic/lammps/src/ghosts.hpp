// The ghost atoms of LAMMPS, as the step's SymDomain.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>

#include "atom.h"
#include "comm.h"
#include "domain.h"
#include "fix.h"
#include "force.h"
#include "modify.h"
#include "neighbor.h"
#include "pair.h"
#include "symplectic.h"

namespace symplectic {

using namespace LAMMPS_NS;
using Triple = std::array<double, 3>;

// The box's three vectors.
inline std::array<Triple, 3> lattice(const Domain& domain) {
    const double* h = domain.h;
    return {{{h[0], 0, 0}, {h[5], h[1], 0}, {h[4], h[3], h[2]}}};
}

// The distances between the box's faces.
inline Triple face_distances(const Domain& domain) {
    const double* g = domain.h_inv;
    return {1 / std::hypot(g[0], g[5], g[4]), 1 / std::hypot(g[1], g[3]), 1 / g[2]};
}

inline double volume_per_atom(const Domain& domain, const Atom& atom) {
    return domain.xprd * domain.yprd * domain.zprd / double(atom.natoms);
}

// What one step has sent.
struct Traffic {
    double exchanges = 0, reductions = 0;
    double bytes = 0;  // for each ghost
};

class Ghosts : protected Pointers {
public:
    // `fix` must pass its four calls for packing and unpacking on to this.
    Ghosts(LAMMPS* lammps, Fix& fix) : Pointers(lammps), fix_(fix) {
        fix.comm_forward = fix.comm_reverse = SYM_WIDEST_EXCHANGE;
    }

    // Makes the shell at least this wide in Å at every step, from the next search on.
    void ask_for(double shell) {
        const double pairs = force->pair != nullptr ? force->pair->cutforce : 0;
        comm->cutghostuser = std::max(comm->cutghostuser, std::max(shell, pairs) + neighbor->skin);
    }

    // Takes note of where the atoms were when LAMMPS chose the ghosts.
    void remember() {
        cutoff_ = comm->cutghostuser;
        std::copy_n(domain->h_inv, 6, inverse_box_.begin());
        fractions_.resize(atom->nlocal);
        for (int i = 0; i < atom->nlocal; ++i) {
            domain->x2lamda(atom->x[i], fractions_[i].data());
        }
    }

    // Chooses the ghosts anew, as LAMMPS does before it looks for neighbours. Atoms may change
    // ranks.
    void choose_again() {
        if (domain->triclinic != 0) {
            domain->x2lamda(atom->nlocal);
        }
        domain->pbc();
        domain->reset_box();
        comm->setup();
        if (neighbor->style != Neighbor::NSQ) {
            neighbor->setup_bins();
        }
        comm->exchange();
        comm->borders();
        if (domain->triclinic != 0) {
            domain->lamda2x(atom->nlocal + atom->nghost);
        }
        modify->pre_neighbor();
        neighbor->build(1);
        modify->post_neighbor();
    }

    // Brings the ghosts up to date, since a barostat may have moved the atoms after LAMMPS did so.
    SymDomain part() {
        comm->forward_comm();
        traffic = {1, 1, 3 * sizeof(double)};
        return {atom->nghost, complete_shell(), 0, this, forward, reverse, reduce};
    }

    int pack_forward(int count, const int* atoms, double* buffer) const {
        for (int64_t n = 0; n < count; ++n) {
            std::memcpy(buffer + (n * width_), row(atoms[n]), width_ * sizeof(double));
        }
        return count * width_;
    }

    void unpack_forward(int count, int first, const double* buffer) const {
        for (int64_t n = 0; n < count; ++n) {
            std::memcpy(row(first + n), buffer + (n * width_), width_ * sizeof(double));
        }
    }

    int pack_reverse(int count, int first, double* buffer) const {
        std::memcpy(buffer, row(first), count * stride_);
        return count * width_;
    }

    void unpack_reverse(int count, const int* atoms, const double* buffer) const {
        for (int64_t n = 0; n < count; ++n) {
            auto* sums = static_cast<double*>(row(atoms[n]));
            for (int k = 0; k < width_; ++k) {
                sums[k] += buffer[(n * width_) + k];
            }
        }
    }

    // Adds up the values of all ranks, as a part of the step's traffic.
    void sum(Triple& values) { reduce(this, values.data(), 3, SYM_SUM); }

    // Gives each ghost the row of its atom. That is no part of the step's traffic.
    template <class Row> void share(std::vector<Row>& rows) {
        const Traffic of_the_step = traffic;
        forward(this, rows.data(), sizeof(Row), sizeof(Row));
        traffic = of_the_step;
    }

    Traffic traffic;

private:
    // The distance within which no ghost can be missing. A strain of the box shortens it by its
    // share, and any other move of an atom by twice its length.
    [[nodiscard]] double complete_shell() const {
        double squared = int(fractions_.size()) == atom->nlocal ? 0 : HUGE_VAL;
        for (int i = 0; i < atom->nlocal && std::isfinite(squared); ++i) {
            Triple fraction = fractions_[i], place{};
            domain->lamda2x(fraction.data(), place.data());
            const double* x = atom->x[i];
            const Triple move{x[0] - place[0], x[1] - place[1], x[2] - place[2]};
            squared =
                std::max(squared, (move[0] * move[0]) + (move[1] * move[1]) + (move[2] * move[2]));
        }
        MPI_Allreduce(MPI_IN_PLACE, &squared, 1, MPI_DOUBLE, MPI_MAX, world);
        return (cutoff_ * (1 - strain())) - (2 * std::sqrt(squared));
    }

    // The Frobenius norm of h·h₀⁻¹ − 1. Both matrices are triangular, in Voigt's order.
    [[nodiscard]] double strain() const {
        const double *h = domain->h, *g = inverse_box_.data();
        return std::hypot(
            std::hypot((h[0] * g[0]) - 1, (h[1] * g[1]) - 1, (h[2] * g[2]) - 1),
            std::hypot((h[1] * g[3]) + (h[3] * g[2]), (h[0] * g[4]) + (h[5] * g[3]) + (h[4] * g[2]),
                       (h[0] * g[5]) + (h[5] * g[1])));
    }

    [[nodiscard]] void* row(int64_t index) const { return rows_ + (index * stride_); }

    // LAMMPS sends doubles, and every row of the step is a whole number of them.
    static Ghosts& about_to_exchange(void* context, void* rows, int64_t stride, int64_t bytes) {
        Ghosts& self = *static_cast<Ghosts*>(context);
        self.rows_ = static_cast<char*>(rows);
        self.stride_ = stride;
        self.width_ = int(bytes / sizeof(double));
        self.traffic.exchanges += 1;
        self.traffic.bytes += double(bytes);
        return self;
    }

    static void forward(void* context, void* rows, int64_t stride, int64_t bytes) {
        Ghosts& self = about_to_exchange(context, rows, stride, bytes);
        self.comm->forward_comm(&self.fix_, self.width_);
    }

    static void reverse(void* context, double* rows, int64_t width) {
        const int64_t bytes = width * int64_t(sizeof(double));
        Ghosts& self = about_to_exchange(context, rows, bytes, bytes);
        self.comm->reverse_comm(&self.fix_, self.width_);
    }

    static void reduce(void* context, double* values, int64_t count, int32_t how) {
        Ghosts& self = *static_cast<Ghosts*>(context);
        const MPI_Op extreme = how == SYM_LARGEST ? MPI_MAX : MPI_MIN;
        MPI_Allreduce(MPI_IN_PLACE, values, int(count), MPI_DOUBLE,
                      how == SYM_SUM ? MPI_SUM : extreme, self.world);
        self.traffic.reductions += 1;
    }

    Fix& fix_;
    // When the ghosts were chosen: their cut-off in Å, the box, and the atoms' places in it.
    double cutoff_ = 0;
    std::array<double, 6> inverse_box_{};
    std::vector<Triple> fractions_;
    // The exchange that is under way.
    char* rows_ = nullptr;
    int64_t stride_ = 0;
    int width_ = 0;
};

}  // namespace symplectic
