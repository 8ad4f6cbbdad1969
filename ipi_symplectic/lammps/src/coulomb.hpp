// The Coulomb kicks of a model with charges, as models/coulomb/kicks.py defines them.
#pragma once

#include "convolution.hpp"
#include "model_file.hpp"

namespace symplectic {

// The own atoms, in the units of the step. Arrays have three values for each, or else one.
struct OwnAtoms {
    const double *masses, *charges;
    const uint8_t* free;  // null if all atoms of all ranks are
    std::vector<double> positions, momenta;
};

class CoulombKicks : protected Pointers {
public:
    CoulombKicks(LAMMPS* lammps, const ModelFile& model)
        : Pointers(lammps), model_(model), convolution_(world) {}

    // All ranks must call it. It changes the positions and momenta. Unless `stress` is null, it
    // adds this rank's share of the impulse over the time step to that.
    void kick(OwnAtoms& own, bool is_first, double* stress) {
        const double step = model_.timestep * SYM_FS, share = 0.5 * model_.charge_strength;
        const double lead = (is_first ? SYM_LEAD : -SYM_LEAD) * step;
        const size_t count = 3 * size_t(atom->nlocal);
        places_.resize(count + 3);
        for (size_t k = 0; k < count; ++k) {
            places_[k] = own.positions[k] + (lead * own.momenta[k] / own.masses[k / 3]);
        }
        const double mass = own.free == nullptr ? follow_the_centre(own) : 0;
        std::array<double, 9> virial{};
        find_forces(own.charges, stress != nullptr ? virial.data() : nullptr);
        Triple net{};
        for (size_t k = 0; k < count; ++k) {
            net[k % 3] += forces_[k];
        }
        MPI_Allreduce(MPI_IN_PLACE, net.data(), 3, MPI_DOUBLE, MPI_SUM, world);
        for (size_t i = 0; i < count; i += 3) {
            const double m = own.masses[i / 3];
            Triple pull{}, velocity{};
            for (size_t axis = 0, k = i; axis < 3; ++axis, ++k) {
                pull[axis] = own.free == nullptr ? forces_[k] - (m / mass * net[axis])
                                                 : own.free[k] * forces_[k];
                const double dp = share * step * pull[axis];
                velocity[axis] = (own.momenta[k] + (0.5 * dp)) / m;
                own.momenta[k] += dp;
                own.positions[k] -= lead * dp / m;
            }
            for (size_t k = 0; k < 9 && stress != nullptr; ++k) {
                virial[k] -= 2 * lead * pull[k / 3] * velocity[k % 3];
            }
        }
        for (size_t k = 0; k < 9 && stress != nullptr; ++k) {
            stress[k] += 0.5 * share * (virial[k] + virial[(3 * (k % 3)) + (k / 3)]);
        }
    }

private:
    // In Å. No atom of a sound step is this far from the origin.
    static constexpr double FURTHEST = 1e8;
    // MPI counts the doubles of an exchange in an int.
    static constexpr double MOST_POINTS_OF_A_RANK = 0x1p28;

    [[nodiscard]] Triple place(size_t i) const {
        return {places_[3 * i], places_[(3 * i) + 1], places_[(3 * i) + 2]};
    }

    // Measures the places from their centre of mass, and returns the total mass.
    double follow_the_centre(const OwnAtoms& own) {
        std::array<double, 4> sums{};
        for (int i = 0; i < atom->nlocal; ++i) {
            Triple unwrapped = place(i);
            domain->unmap(unwrapped.data(), atom->image[i]);
            for (size_t axis = 0; axis < 3; ++axis) {
                sums[axis] += own.masses[i] * unwrapped[axis];
            }
            sums[3] += own.masses[i];
        }
        MPI_Allreduce(MPI_IN_PLACE, sums.data(), 4, MPI_DOUBLE, MPI_SUM, world);
        for (size_t k = 0; k < places_.size(); ++k) {
            places_[k] -= sums[k % 3] / sums[3];
        }
        return sums[3];
    }

    // The largest of the own places along three rows, and then the negative of the least.
    [[nodiscard]] std::array<double, 6> bounds(const std::array<Triple, 3>& rows) const {
        std::array<double, 6> found{};
        found.fill(-HUGE_VAL);
        for (int i = 0; i < atom->nlocal; ++i) {
            for (size_t axis = 0; axis < 3; ++axis) {
                const double along = dot(rows[axis], place(i));
                found[axis] = std::isnan(along) ? HUGE_VAL : std::max(found[axis], along);
                found[axis + 3] = std::max(found[axis + 3], -along);
            }
        }
        return found;
    }

    void find_forces(const double* charges, double* virial) {
        const std::array<Triple, 3> axes = completed_lattice(*domain);
        std::array<double, 6> all = bounds(axes);
        MPI_Allreduce(MPI_IN_PLACE, all.data(), 6, MPI_DOUBLE, MPI_MAX, world);
        const CoulombMesh mesh = checked_mesh(all, axes);
        std::array<Triple, 3> to_mesh{};
        for (size_t axis = 0; axis < 3; ++axis) {
            to_mesh[axis] = scaled(mesh.inverse[axis], mesh.shape[axis]);
        }
        const std::array<double, 6> own = bounds(to_mesh);
        Brick brick;
        SymMesh layout{};
        for (size_t axis = 0; axis < 3 && atom->nlocal > 0; ++axis) {
            // A spare point on either side allows for rounding.
            const double first = std::floor(-own[axis + 3]) - 1, size = mesh.shape[axis];
            brick.first[axis] = int(first - (size * std::floor(first / size)));
            brick.shape[axis] = int(std::min(own[axis] - first + SYM_SPLINE_ORDER + 1, size));
            layout.shape[axis] = brick.shape[axis];
            layout.origin[axis] = first;
            std::copy_n(to_mesh[axis].begin(), 3, layout.to_mesh + (3 * axis));
        }
        values_.assign(layout.shape[0] * layout.shape[1] * layout.shape[2], 0);
        forces_.assign(places_.size(), 0);
        // With finite places, they fail only on a rank without atoms, where they have no work.
        sym_spread(&layout, atom->nlocal, places_.data(), charges, values_.data());
        convolution_.apply(mesh, brick, values_, virial);
        sym_gather(&layout, atom->nlocal, places_.data(), charges, values_.data(), forces_.data());
        for (size_t axis = 0; axis < 3 && virial != nullptr; ++axis) {
            if (!mesh.periodic[axis]) {
                add_open_virial(mesh, axes[axis], 0.5 * (all[axis] - all[axis + 3]), virial);
            }
        }
    }

    [[nodiscard]] CoulombMesh checked_mesh(const std::array<double, 6>& all,
                                           const std::array<Triple, 3>& axes) const {
        Triple spans{};
        bool is_sound = true;
        for (size_t axis = 0; axis < 3; ++axis) {
            spans[axis] = all[axis] + all[axis + 3];
            const double furthest = FURTHEST * std::sqrt(dot(axes[axis], axes[axis]));
            is_sound = is_sound && std::max(all[axis], all[axis + 3]) < furthest;
        }
        CoulombMesh mesh(*domain, is_sound ? spans : Triple{}, model_.charge_width);
        const auto [nx, ny, nz] = mesh.shape;
        if (!is_sound || double(nx) * ny * nz > MOST_POINTS_OF_A_RANK * comm->nprocs) {
            error->all(FLERR, Error::NOLASTLINE,
                       "Fix symplectic has no room for the mesh of the charges; look for atoms "
                       "that have flown away, or use less vacuum or more ranks");
        }
        return mesh;
    }

    // Along an open direction the virial is Σ r⊗F. Only its symmetric part is used.
    void add_open_virial(const CoulombMesh& mesh, const Triple& normal, double middle,
                         double* virial) const {
        const bool is_slab = mesh.periodic[0] || mesh.periodic[1] || mesh.periodic[2];
        Triple sum{};
        for (int i = 0; i < atom->nlocal; ++i) {
            for (size_t axis = 0; axis < 3; ++axis) {
                sum[axis] += (dot(normal, place(i)) - middle) * forces_[(3 * size_t(i)) + axis];
            }
        }
        for (size_t k = 0; k < 9; ++k) {
            const double within = sum[k % 3] - (dot(sum, normal) * normal[k % 3]);
            virial[k] += normal[k / 3] * (sum[k % 3] + (is_slab ? within : 0));
        }
    }

    const ModelFile& model_;
    Convolution convolution_;
    std::vector<double> places_, forces_, values_;
};

}  // namespace symplectic
